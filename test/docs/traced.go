// This program runs one task twice with the tracer of docs/go.md, and prints the spans. go.test.ts builds and vets it.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"sort"
	"strings"

	"go.opentelemetry.io/otel"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"
	"leasehold"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	recorder := tracetest.NewSpanRecorder()
	otel.SetTracerProvider(sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder)))
	client, err := leasehold.NewClient(leasehold.Config{Tracer: otelTracer{}})
	check(err)
	queue := leasehold.NewQueue[any, any](client, "thumbnails")
	worker := leasehold.NewWorker(client, leasehold.WorkerOptions{})
	queue.Handle(worker, func(_ context.Context, task *leasehold.Task[any]) (any, error) {
		if task.Attempt == 1 {
			return nil, errors.New("try again")
		}
		return nil, nil
	})
	ctx, request := otel.Tracer("app").Start(context.Background(), "request")
	go func() { check(worker.Run(ctx)) }()
	_, err = queue.Run(ctx, nil, nil)
	check(err)
	request.End()

	names := map[trace.SpanID]string{{}: "nothing"}
	for _, span := range recorder.Ended() {
		names[span.SpanContext().SpanID()] = span.Name()
	}
	var lines []string
	for _, span := range recorder.Ended() {
		line := fmt.Sprintf("%s %s: %s, child of %s", span.SpanKind(), span.Name(), span.Status().Code, names[span.Parent().SpanID()])
		for _, link := range span.Links() {
			line += ", linked to " + names[link.SpanContext.SpanID()]
		}
		lines = append(lines, line)
	}
	sort.Strings(lines)
	fmt.Println(strings.Join(lines, "\n"))
}

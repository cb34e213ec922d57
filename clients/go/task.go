package leasehold

import (
	"encoding/json"
	"strings"
	"time"
	"unicode/utf8"
)

// TaskOptions holds the optional settings of a new task. The server checks their limits.
type TaskOptions struct {
	// Name must be unique in the queue while the task is stored, and for 9 days after. The default is a generated name.
	Name string
	// Tag groups related tasks, such as those of one customer.
	Tag string
	// Namespace is a label that is handed to the worker.
	Namespace string
	// Priority is from -9 to 9. Among due tasks, the highest goes first.
	Priority int32
	// Delay and ETA are two ways to say when the task is due. The default is now.
	Delay time.Duration
	ETA   time.Time
	// While a task with the same DedupKey waits, this one is dropped, or with ReplaceDuplicate takes its place.
	DedupKey         string
	ReplaceDuplicate bool
	// Keep is how long the finished task and its result are kept. The default is the queue's, and a negative value keeps nothing.
	Keep time.Duration
	// Metadata is handed to the worker beside the payload.
	Metadata map[string]string
	// Retry replaces the queue's retry parameters as a whole.
	Retry *Retry

	// The remaining fields are for push queues. Give either a path in URL, or a full URL in HTTPURL.
	URL, HTTPURL string
	// Method is an HTTP method, such as http.MethodPut. The default is POST.
	Method  string
	Headers map[string]string
	// Target is the service that gets the request.
	Target string
	// DispatchDeadline is how long one request may take.
	DispatchDeadline time.Duration
}

// Retry says how often and how soon a task is tried again. A zero field takes the server's default.
type Retry struct {
	// MaxAttempts includes the first attempt. The default is no limit.
	MaxAttempts            int32
	MinBackoff, MaxBackoff time.Duration
}

// A TaskSpec is a task that is ready to be part of a batch, a workflow or a schedule. [Queue.Task] makes one.
type TaskSpec struct {
	queue   string
	message taskMessage
	// err is returned by the call that the task is given to, so that a list of tasks can be written as one expression.
	err error
}

type taskMessage struct {
	Name             string            `json:"name,omitempty"`
	Payload          []byte            `json:"payload,omitempty"`
	Tag              string            `json:"tag,omitempty"`
	Namespace        string            `json:"namespace,omitempty"`
	Priority         int32             `json:"priority,omitempty"`
	Countdown        duration          `json:"countdown,omitempty"`
	ETA              *time.Time        `json:"eta,omitempty"`
	DedupKey         string            `json:"dedupKey,omitempty"`
	OnDuplicate      string            `json:"onDuplicate,omitempty"`
	Keep             *duration         `json:"keep,omitempty"`
	Metadata         map[string]string `json:"metadata,omitempty"`
	Retry            object            `json:"retry,omitempty"`
	URL              string            `json:"url,omitempty"`
	HTTPURL          string            `json:"httpUrl,omitempty"`
	Method           string            `json:"method,omitempty"`
	Headers          map[string]string `json:"headers,omitempty"`
	Target           string            `json:"target,omitempty"`
	DispatchDeadline duration          `json:"dispatchDeadline,omitempty"`
	PushDefaults     *pushDefaults     `json:"pushDefaults,omitempty"`
}

type pushDefaults struct {
	ContentType string `json:"contentType"`
}

var jsonContent = &pushDefaults{ContentType: "application/json"}

func newTaskMessage(payload any, o TaskOptions) (taskMessage, error) {
	m := taskMessage{
		Name: o.Name, Tag: o.Tag, Namespace: o.Namespace, Priority: o.Priority, Countdown: duration(o.Delay),
		DedupKey: o.DedupKey, Metadata: o.Metadata, URL: o.URL, HTTPURL: o.HTTPURL, Headers: o.Headers, Target: o.Target,
		DispatchDeadline: duration(o.DispatchDeadline),
	}
	var err error
	if m.Payload, err = encode(payload, "the payload"); err != nil {
		return m, err
	}
	if _, isBytes := payload.([]byte); !isBytes && payload != nil {
		m.PushDefaults = jsonContent
	}
	if eta := o.ETA.UTC(); !eta.IsZero() {
		if eta.Year() < 1 || eta.Year() > 9999 {
			return m, invalid("TaskOptions.ETA must be in the years 1 to 9999")
		}
		m.ETA = &eta
	}
	if o.Keep != 0 {
		m.Keep = new(duration)
		if o.Keep > 0 {
			*m.Keep = duration(o.Keep)
		}
	}
	if o.ReplaceDuplicate {
		m.OnDuplicate = "ON_DUPLICATE_REPLACE"
	}
	if o.Method != "" {
		m.Method = "HTTP_METHOD_" + strings.ToUpper(o.Method)
	}
	if r := o.Retry; r != nil {
		m.Retry = object{}
		if r.MaxAttempts < 0 {
			return m, invalid("Retry.MaxAttempts must not be negative")
		} else if r.MaxAttempts > 0 {
			m.Retry["taskRetryLimit"] = r.MaxAttempts - 1
		}
		for field, backoff := range map[string]time.Duration{"minBackoffSeconds": r.MinBackoff, "maxBackoffSeconds": r.MaxBackoff} {
			if backoff != 0 {
				m.Retry[field] = backoff.Seconds()
			}
		}
	}
	return m, checkText(o)
}

// checkText refuses invalid UTF-8, which encoding/json would replace without a word. Two tags could so become one.
func checkText(o TaskOptions) (err error) {
	check := func(field, text string) {
		if !utf8.ValidString(text) {
			err = invalid("TaskOptions.%s must be valid UTF-8", field)
		}
	}
	check("Tag", o.Tag)
	check("DedupKey", o.DedupKey)
	check("URL", o.URL)
	check("HTTPURL", o.HTTPURL)
	for key, value := range o.Metadata {
		check("Metadata", key+"="+value)
	}
	return err
}

// Data is a payload, a result or a task's progress, as it is stored.
type Data []byte

// Decode reads the data as JSON into the value that target points to, or copies it if target is a *[]byte. Empty data
// leaves the value as it is.
func (d Data) Decode(target any) error {
	if bytes, isBytes := target.(*[]byte); isBytes {
		*bytes = append([]byte(nil), d...)
	} else if len(d) > 0 {
		if err := json.Unmarshal(d, target); err != nil {
			return invalid("the data cannot be decoded into %T: %w", target, err)
		}
	}
	return nil
}

func encode(value any, name string) ([]byte, error) {
	if bytes, isBytes := value.([]byte); isBytes || value == nil {
		return append([]byte(nil), bytes...), nil
	}
	bytes, err := json.Marshal(value)
	if err != nil {
		return nil, invalid("%s cannot be encoded as JSON: %w", name, err)
	}
	return bytes, nil
}

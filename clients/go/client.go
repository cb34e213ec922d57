// Package leasehold is the Go client of the Leasehold task queue server. It enqueues tasks, runs workers, and waits for
// results and workflows. It speaks JSON to the server's HTTP port.
//
// Start with [NewClient], [NewQueue] and [NewWorker]. A client, its queues and its workflows are safe for concurrent use.
package leasehold

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

// Config holds the settings of a [Client]. Every field is optional.
type Config struct {
	// URL is the server's HTTP port, or the ports of a cluster's servers, separated by commas.
	//
	// If it is empty, the client reads LEASEHOLD_URL, which defaults to http://127.0.0.1:8124. Only then does it also
	// read LEASEHOLD_TOKEN, LEASEHOLD_CA, LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY, since they describe that server.
	URL string
	// Token identifies the caller to a server that has principals.
	Token string
	// TLS gives a private authority or a client certificate. The URL must then start with https.
	TLS *tls.Config
	// Timeout limits a call whose context has no deadline, but not a wait for a task or a workflow. The default is 20 seconds.
	Timeout time.Duration
	// Tracer makes spans, and carries their context with the tasks.
	Tracer Tracer
}

// A Client calls one server or cluster. Share it across the program, so that concurrent calls can be merged.
type Client struct {
	// config is a pointer so that printing a client does not show the token.
	config   *Config
	urls     []string
	http     *http.Transport
	server   atomic.Pointer[server]
	enqueues *batcher
	// open ends when the client is closed.
	open  context.Context
	close context.CancelFunc
}

// NewClient checks the settings and returns a client, which connects when it is first used.
func NewClient(config Config) (_ *Client, err error) {
	if config.URL == "" {
		config.URL = orDefault(variable("LEASEHOLD_URL"), "http://127.0.0.1:8124")
		config.Token = orDefault(config.Token, variable("LEASEHOLD_TOKEN"))
		if config.TLS == nil {
			if config.TLS, err = tlsFromEnvironment(); err != nil {
				return nil, err
			}
		}
	}
	if strings.IndexFunc(config.Token, func(r rune) bool { return r <= ' ' || r > '~' }) >= 0 {
		return nil, invalid("Config.Token or LEASEHOLD_TOKEN must be printable ASCII with no spaces")
	}
	if config.Timeout = orDefault(config.Timeout, 20*time.Second); config.Timeout < 0 {
		return nil, invalid("Config.Timeout must not be negative")
	}

	c := &Client{config: &config}
	for _, text := range strings.Split(config.URL, ",") {
		// The messages leave the URL out, because it may hold a password.
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") {
			return nil, invalid("Config.URL or LEASEHOLD_URL must have the form http://HOST:PORT or https://HOST:PORT, with no user or query")
		}
		if config.TLS != nil && u.Scheme != "https" {
			return nil, invalid("Config.URL or LEASEHOLD_URL must start with https://, since the client has TLS settings")
		}
		c.urls = append(c.urls, strings.TrimRight(u.String(), "/"))
	}
	// A transport with its own dialer speaks only HTTP/1.1. Each request then has a connection to itself, so one that
	// times out takes its dead connection with it.
	c.http = &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSClientConfig:     config.TLS.Clone(),
		TLSHandshakeTimeout: connectTimeout,
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     50 * time.Second,
	}
	c.server.Store(newServer(0))
	c.open, c.close = context.WithCancel(context.Background())
	c.enqueues = &batcher{client: c, open: c.open, method: "TaskService/EnqueueTasks", hasRequestID: true, patience: defaultPatience}
	return c, nil
}

// Close ends the calls that are still open, and closes the connections. Stop the client's workers first.
func (c *Client) Close() {
	c.close()
	c.http.CloseIdleConnections()
}

func tlsFromEnvironment() (*tls.Config, error) {
	ca, cert, key := variable("LEASEHOLD_CA"), variable("LEASEHOLD_CLIENT_CERT"), variable("LEASEHOLD_CLIENT_KEY")
	if ca+cert+key == "" {
		return nil, nil
	}
	// The error of reading PEM text as a path would print what may be a private key.
	if strings.Contains(ca+cert+key, "-----BEGIN") {
		return nil, invalid("LEASEHOLD_CA, LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY must be paths of files, not their content")
	}
	config := &tls.Config{}
	if ca != "" {
		pem, err := os.ReadFile(ca)
		if err != nil {
			return nil, invalid("LEASEHOLD_CA cannot be read: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, invalid("LEASEHOLD_CA names a file with no certificate in PEM")
		}
	}
	if cert+key != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return nil, invalid("LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY must name a certificate and its key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func orDefault[T comparable](value, fallback T) T {
	if value == *new(T) {
		return fallback
	}
	return value
}

func min[T int | time.Duration](a, b T) T {
	if a < b {
		return a
	}
	return b
}

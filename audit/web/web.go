// Package web shows an auditor's status over HTTP: as a page, as Prometheus
// metrics and as a health check. It changes nothing, and its page loads nothing.
package web

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/porfs/porfs/audit"
)

// An Auditor is what the handler needs of an *audit.Auditor.
type Auditor interface {
	Status() (*audit.Status, error)
	Summary() (*audit.Status, error)
	Log() []audit.Event
}

// policy forbids scripts, and loading anything at all.
const policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"

// Handler serves /, /status.json, /healthz and /metrics.
func Handler(a Auditor) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{a})

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.Handle("GET /{$}", answer(a.Status, func(w http.ResponseWriter, s *audit.Status) error {
		var page bytes.Buffer
		if err := render(&page, s, a.Log(), true); err != nil {
			return err
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_, _ = page.WriteTo(w) // the reader has left
		return nil
	}))
	mux.Handle("GET /status.json", answer(a.Status, func(w http.ResponseWriter, s *audit.Status) error {
		w.Header().Set("Content-Type", "application/json")
		return json.NewEncoder(w).Encode(s)
	}))
	mux.Handle("GET /healthz", answer(a.Summary, func(w http.ResponseWriter, s *audit.Status) error {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		if s.Settled != audit.Healthy {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprintln(w, s.Settled)
		return nil
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if rebound(r) {
			http.Error(w, "on loopback, ask for this page by 'localhost' or an IP address", http.StatusMisdirectedRequest)
			return
		}
		w.Header().Set("Content-Security-Policy", policy+"; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func answer(status func() (*audit.Status, error), write func(http.ResponseWriter, *audit.Status) error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		s, err := status()
		if err == nil {
			err = write(w, s)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}

// rebound reports whether a request reached loopback under a foreign name. A
// web site can point its own name there, and read file names through a browser.
func rebound(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok || !local.IP.IsLoopback() {
		return false
	}
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	_, err = netip.ParseAddr(host)
	return err != nil && !strings.EqualFold(host, "localhost")
}

package web

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/porfs/porfs/audit"
)

type fixed struct{ status audit.Status }

func (f *fixed) Status() (*audit.Status, error)  { return &f.status, nil }
func (f *fixed) Summary() (*audit.Status, error) { return &f.status, nil }
func (f *fixed) Log() []audit.Event {
	return []audit.Event{{Until: time.Now(), Weakest: f.status.Evidence.Weakest}, {Until: time.Now()}}
}

const nasty = "<script>\x1b[2J\u202e\xff\n"

func damaged() *fixed {
	return &fixed{audit.Status{
		State: audit.Lost, Settled: audit.Lost, Segments: audit.Counts{Healthy: 2, Lost: 1},
		Evidence:  audit.Evidence{Weakest: &audit.Test{LowerBound: 0.75, Threshold: 0.9}},
		Stores:    []audit.StoreStatus{{Name: nasty, Problem: nasty, Faults: []string{nasty}, Errors: 7}},
		Problems:  []audit.Problem{{Detail: nasty}},
		LostFiles: []string{nasty}, LostSnapshots: []string{nasty}, AtRisk: []string{nasty}, PendingError: nasty,
	}}
}

func get(t *testing.T, a Auditor, method, host, path string) (int, string) {
	server := httptest.NewServer(Handler(a))
	defer server.Close()
	req, _ := http.NewRequestWithContext(t.Context(), method, server.URL+path, nil)
	req.Host = host
	resp, err := server.Client().Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(body)
}

func TestTextStaysText(t *testing.T) {
	var report strings.Builder
	if err := Report(&report, damaged()); err != nil {
		t.Fatal(err)
	}
	_, page := get(t, damaged(), http.MethodGet, "", "/")
	for _, html := range []string{page, report.String()} {
		if strings.Contains(html, "<script") || strings.ContainsAny(html, "\x1b\u202e\ufffd") || strings.Contains(html, "ZgotmplZ") {
			t.Errorf("the page holds raw text:\n%s", html)
		}
		if shown := strings.Count(html, `&lt;script&gt;\x1b[2J\u202e\xff\n`); shown != 9 {
			t.Errorf("the text is shown %d times", shown)
		}
	}
}

func TestMetrics(t *testing.T) {
	_, body := get(t, damaged(), http.MethodGet, "", "/metrics")
	for _, want := range []string{
		`porfs_state{state="lost"} 1`, `porfs_state{state="healthy"} 0`, `porfs_segments{state="healthy"} 2`,
		"porfs_audit_lower_bound 0.75", `\\n\""} 7`,
	} {
		if !strings.Contains(body, want+"\n") {
			t.Errorf("no %s in\n%s", want, body)
		}
	}
	if problems, err := promlint.New(strings.NewReader(body)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestStatusCodes(t *testing.T) {
	waiting := &fixed{audit.Status{State: audit.Unproven}}
	for _, c := range []struct {
		auditor            Auditor
		method, host, path string
		want               int
	}{
		{waiting, "GET", "localhost:1", "/healthz", 200},
		{damaged(), "GET", "[::1]", "/healthz", 503},
		{damaged(), "GET", "", "/status.json", 200},
		{damaged(), "GET", "", "/other", 404},
		{damaged(), "POST", "", "/", 405},
		{damaged(), "GET", "rebound.example:80", "/", 421},
	} {
		if got, body := get(t, c.auditor, c.method, c.host, c.path); got != c.want {
			t.Errorf("%s %s%s: %d %.100s", c.method, c.host, c.path, got, body)
		}
	}
}

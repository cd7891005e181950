package integration

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// browse returns a page as headless Chromium has built it. With
// PORFS_SCREENSHOTS set to a folder, it also leaves a picture there.
func (m *machine) browse(url, picture string) string {
	m.t.Helper()
	var browser string
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil && browser == "" {
			browser = path
		}
	}
	if browser == "" {
		m.t.Fatal("the status page is tested in Chromium, which is not on PATH")
	}
	args := []string{
		"--headless", "--disable-gpu", "--user-data-dir=" + m.path("browser"), "--window-size=1200,1400", "--dump-dom",
		"--no-first-run", "--no-proxy-server", "--disable-background-networking", "--disable-component-update",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Getuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	if dir := os.Getenv("PORFS_SCREENSHOTS"); dir != "" {
		args = append(args, "--screenshot="+filepath.Join(dir, picture+".png"))
	}
	ctx, cancel := context.WithTimeout(m.t.Context(), commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, browser, append(args, url)...)
	cmd.Env = m.env
	dom, err := cmd.Output()
	check(m.t, err)
	return string(dom)
}

func (m *machine) fetchPage(url string, want int) string {
	m.t.Helper()
	resp, err := http.Get(url)
	check(m.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(m.t, err)
	if resp.StatusCode != want {
		m.t.Fatalf("%s: %s\n%s", url, resp.Status, body)
	}
	return string(body)
}

func TestStatusPage(t *testing.T) {
	const markup, escapes = `<img src=x onerror="document.title='run'">&amp;`, "\x1b[2J\x1b]0;title\a\u009b\u202e.txt"
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--audit-every", "off", "--listen", "0")
	url := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(m.logs())
	for i, name := range []string{markup, "trips/rome.jpg", "trips/oslo.jpg", "notes.txt"} {
		writeFile(t, mnt.path(name), randomBytes(int64(i), (4-i)<<18))
		if i == 0 {
			writeFile(t, mnt.path(escapes), randomBytes(9, 1<<20))
		}
		mnt.sync()
		m.verdict("healthy", "audit", "run")
	}
	m.wantText(m.browse(url, "page-healthy"), `<span id="state">healthy</span>`, "<circle", `<i class="healthy"`, s.url)
	m.fetchPage(url+"/healthz", http.StatusOK)
	m.wantText(m.fetchPage(url+"/metrics", http.StatusOK), `porfs_state{state="healthy"} 1`)

	victims := s.victims()
	s.Delete(victims[0].key(0), victims[0].key(3), victims[0].key(6), victims[1].key(4))
	m.verdict("lost", "audit", "run", "--no-repair")
	m.fetchPage(url+"/healthz", http.StatusServiceUnavailable)
	m.wantText(m.fetchPage(url+"/metrics", http.StatusOK), `porfs_segments{state="lost"} 1`, `porfs_segments{state="degraded"} 1`)
	m.must("audit", "report", "--to", "report.html")
	for picture, page := range map[string]string{"page-damaged": url, "report": "file://" + m.path("report.html")} {
		dom := m.browse(page, picture)
		m.wantText(dom, "<title>porfs: lost</title>", `&lt;img src=x onerror="document.title='run'"&gt;&amp;amp;`, `\x1b[2J`, `\u202e`, "<li>/trips/rome.jpg</li>")
		if strings.Contains(dom, "<img") || strings.Contains(dom, "<script") || regexp.MustCompile(`(src|href)="[^d]`).MatchString(dom) {
			t.Errorf("the page runs or loads something:\n%s", dom)
		}
	}

	for _, args := range [][]string{{"audit", "status"}, {"audit", "status", "--json"}} {
		if text := m.fails(5, "[2J", args...).stdout; strings.ContainsAny(text, "\x1b\a\u009b") {
			t.Errorf("%q sends escapes to the terminal: %q", args, text)
		}
	}
	if r := m.verdict("lost", "audit", "status"); strings.Join(r.LostFiles, "") != "/"+escapes+"/"+markup {
		t.Errorf("lost: %q", r.LostFiles)
	}
}

package ui

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	m.Run()
}

// obeyed is what a terminal would act on: colours, a title, a line's start,
// the one-byte escape, and text from right to left.
const obeyed = "\x1b[31m\x1b]0;title\a\r\n\u009b\u202e"

func wantPrintable(t interface{ Errorf(string, ...any) }, s string) {
	if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		t.Errorf("%q is not all printable", s)
	}
}

func TestText(t *testing.T) {
	for in, want := range map[string]string{
		`a "b" \ 写真 é 🙂 �`: `a "b" \ 写真 é 🙂 �`,
		"a\xffb\t":         `a\xffb\t`,
		obeyed:             `\x1b[31m\x1b]0;title\a\r\n\u009b\u202e`,
	} {
		if got := Text(in); got != want {
			t.Errorf("Text(%q) = %s, want %s", in, got, want)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		wantPrintable(t, Text(rapid.String().Draw(t, "text")+string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes"))))
	})
}

func TestJSONKeepsTheValueAndNoControlCharacter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, got := rapid.String().Draw(t, "text")+obeyed+"\x7f", ""
		var out bytes.Buffer
		if err := errors.Join(JSON(&out, want), json.Unmarshal(out.Bytes(), &got)); err != nil || got != want {
			t.Fatalf("%q came back as %q, %v", want, got, err)
		}
		if strings.ContainsFunc(strings.TrimSuffix(out.String(), "\n"), unicode.IsControl) {
			t.Fatalf("%q holds a control character", &out)
		}
	})
}

func TestNumbers(t *testing.T) {
	got := strings.Join([]string{Bytes(-1), Bytes(1536), Bytes(10 << 30), Count(0, "file"), Count(1, "file"), Count(1200, "file")}, "; ")
	if want := "0 B; 1.5 KiB; 10 GiB; 0 files; 1 file; 1,200 files"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestConsoleKeepsNamesAsText(t *testing.T) {
	var out bytes.Buffer
	log := zerolog.New(Console(&out)).With().Timestamp().Logger()
	log.Warn().Str("path", obeyed).Strs("paths", []string{obeyed}).Err(errors.New(obeyed)).Msg("cannot read " + obeyed)
	log.Warn().Str("path", "\u009b").Send()
	lines := strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
	if len(lines) != 2 || !strings.Contains(lines[0], "WRN cannot read") || strings.Contains(out.String(), "nil") {
		t.Errorf("got %q", lines)
	}
	wantPrintable(t, strings.Join(lines, ""))
}

func TestProgressWithoutATerminal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		p := NewProgress(&out)
		for second := range int64(10) {
			p.Show(Step{Stage: "up\rload", Done: second << 20, Total: 10 << 20, Bytes: true, Note: "waiting\x1b"})
			time.Sleep(time.Second)
		}
		p.Close()
		if want := "waiting\\x1b\nup\\rload: 2.0 MiB of 10 MiB\nup\\rload: 7.0 MiB of 10 MiB\n"; out.String() != want {
			t.Errorf("got %q, want %q", &out, want)
		}
	})
}

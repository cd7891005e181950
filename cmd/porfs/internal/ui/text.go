// Package ui writes to the user's terminal, or to whatever stands in for it.
// It knows nothing of volumes.
package ui

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"
	"golang.org/x/term"
)

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Text makes a name or message from outside safe to show: whatever a terminal
// would obey instead of printing is written as a Go escape.
func Text(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(s[:size])
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}

// Bytes returns a size for people.
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Count returns a number with its noun, as in "1 file" and "1,200 files".
func Count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// JSON writes a value, indented.
func JSON(w io.Writer, value any) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err == nil {
		_, err = w.Write(append(escapeControls(data), '\n'))
	}
	return err
}

// escapeControls escapes the control characters that JSON allows in strings.
func escapeControls(data []byte) []byte {
	var out bytes.Buffer
	for _, r := range string(data) {
		if r >= 0x7f && r <= 0x9f {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.Bytes()
}

// Console returns a destination for a log that writes lines for people.
func Console(w io.Writer) io.Writer {
	text := func(value any) string {
		if value == nil {
			return ""
		}
		return Text(fmt.Sprintf("%s", value))
	}
	return zerolog.ConsoleWriter{
		Out: w, TimeFormat: time.TimeOnly, NoColor: !IsTerminal(w) || os.Getenv("NO_COLOR") != "",
		FormatMessage: text, FormatFieldValue: text,
	}
}

// Log returns a destination for a log: lines on a terminal, and JSON elsewhere.
func Log(w io.Writer) io.Writer {
	if IsTerminal(w) {
		return Console(w)
	}
	return w
}

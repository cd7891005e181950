package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

const (
	maxPassphraseFile = 4096
	byteOrderMark     = "\ufeff"
)

// DecodePassphrase returns the passphrase in a file of at most 4,096 bytes,
// however an editor saved it: in UTF-8, or UTF-16 with a byte-order mark, with
// any line ending, and with blank lines around it. Where it would have to guess,
// it fails, without quoting the file.
func DecodePassphrase(file []byte) (string, error) {
	if len(file) > maxPassphraseFile {
		return "", fmt.Errorf("the passphrase file is larger than %d bytes; check that it is the right file", maxPassphraseFile)
	}
	text, err := decodeText(file)
	if err != nil {
		return "", err
	}
	var lines []string
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if strings.TrimSpace(line) != "" {
			lines = append(lines, line)
		}
	}
	switch {
	case len(lines) == 0:
		return "", errors.New("the passphrase file is empty")
	case len(lines) > 1:
		return "", fmt.Errorf("the passphrase file has %d lines of text; leave only the passphrase in it", len(lines))
	case strings.TrimSpace(lines[0]) != lines[0]:
		return "", errors.New("the passphrase in the file starts or ends with white space; " +
			"remove it or, if it belongs to the passphrase, use PORFS_PASSPHRASE")
	case strings.ContainsFunc(lines[0], invisible):
		return "", errors.New("the passphrase file holds an invisible control character; type it again in a plain text editor")
	}
	return norm.NFC.String(lines[0]), nil
}

func invisible(r rune) bool {
	return unicode.IsControl(r) && r != '\t' || r == '\ufeff' || r == '\u200b'
}

func decodeText(file []byte) (string, error) {
	switch {
	case bytes.HasPrefix(file, []byte{0xff, 0xfe}):
		file = decodeUTF16(file, xunicode.LittleEndian)
	case bytes.HasPrefix(file, []byte{0xfe, 0xff}):
		file = decodeUTF16(file, xunicode.BigEndian)
	}
	switch {
	case bytes.IndexByte(file, 0) >= 0:
		return "", errors.New("the passphrase file holds NUL bytes: it is binary, UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8")
	case !utf8.Valid(file):
		return "", errors.New("the passphrase file is not valid UTF-8 or UTF-16, and its encoding cannot be guessed; save it as UTF-8")
	}
	return strings.TrimLeft(string(file), byteOrderMark), nil
}

// decodeUTF16 returns file in UTF-8. If file is malformed, it returns it as it
// is, and its byte-order mark then fails as UTF-8.
func decodeUTF16(file []byte, order xunicode.Endianness) []byte {
	text, err := xunicode.UTF16(order, xunicode.IgnoreBOM).NewDecoder().Bytes(file)
	if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
		return file
	}
	return text
}

package keystore

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"golang.org/x/text/unicode/norm"
	"pgregory.net/rapid"
)

const (
	composed   = "caf\u00e9 \U0001F511 h\u00f6rse"
	decomposed = "cafe\u0301 \U0001F511 ho\u0308rse"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var file []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		file = order.AppendUint16(file, unit)
	}
	return string(file)
}

func TestPassphraseFileForms(t *testing.T) {
	for _, phrase := range []string{composed, decomposed} {
		for _, end := range []string{"", "\n", "\r\n", "\r", "\r\r\n", "\n\n \n"} {
			marked := byteOrderMark + phrase + end
			for _, file := range []string{
				phrase + end, end + phrase, marked, inUTF16(binary.LittleEndian, marked), inUTF16(binary.BigEndian, marked),
			} {
				if got, err := DecodePassphrase([]byte(file)); got != composed {
					t.Errorf("%q reads as %q (%v)", file, got, err)
				}
			}
		}
	}
}

var ambiguousFiles = map[string]string{
	"":                              "empty",
	byteOrderMark + "\r\n":          "empty",
	"hunter\ntwo\n":                 "2 lines",
	"hunter \n":                     "white space",
	"\u00a0hunter":                  "white space",
	"hunter\x1a":                    "control character",
	"hunter\u200b2":                 "control character",
	"hunter\xe9":                    "save it as UTF-8",
	"h\x00u\x00n\x00":               "UTF-16 with no byte-order mark",
	"\xff\xfeh\x00u":                "save it as UTF-8",
	"\xff\xfe\x00\x00h\x00\x00\x00": "UTF-32",
	strings.Repeat("x", 4097):       "larger than",
}

func TestAmbiguousPassphraseFilesAreNamed(t *testing.T) {
	for file, cause := range ambiguousFiles {
		_, err := DecodePassphrase([]byte(file))
		says(t, err, cause)
		if strings.Contains(err.Error(), "hunter") {
			t.Errorf("%q shows the passphrase", err)
		}
	}
}

func FuzzDecodePassphrase(f *testing.F) {
	for file := range ambiguousFiles {
		f.Add([]byte(file))
	}
	f.Add([]byte(inUTF16(binary.BigEndian, byteOrderMark+decomposed+"\r\n")))
	f.Fuzz(func(t *testing.T, file []byte) {
		phrase, err := DecodePassphrase(file)
		if err == nil && (phrase == "" || strings.ContainsAny(phrase, "\r\n\x00\ufeff") || !norm.NFC.IsNormalString(phrase)) {
			t.Errorf("%q reads as %q", file, phrase)
		}
	})
}

func TestWrap(t *testing.T) {
	wrapped := must(testMaster.Wrap(composed))
	if len(wrapped) != WrappedKeySize || bytes.Contains(wrapped, testMaster[:8]) {
		t.Fatalf("the wrapped key is %x", wrapped)
	}
	if got, err := Unwrap(wrapped, decomposed); got != testMaster {
		t.Errorf("the other normal form does not unwrap: %v", err)
	}
	is(t, errOf(Unwrap(wrapped, "other")), ErrWrongPassphrase)
	is(t, errOf(testMaster.Wrap("")), errEmptyPassphrase)
	says(t, errOf(Unwrap(wrapped[:40], composed)), "damaged")

	// A store chooses the cost, and must not be able to make it ruinous.
	for at, cause := range []string{"newer porfs", "255 passes", "255 lanes", "", "65344 MiB"} {
		if cause != "" {
			hostile := bytes.Clone(wrapped)
			hostile[at] = 255
			says(t, errOf(Unwrap(hostile, composed)), cause)
		}
	}
}

func FuzzUnwrap(f *testing.F) {
	header := append([]byte{wrapVersion, 1, 1, 1, 0}, make([]byte, 16)...)
	f.Add(append(header, must(wrapCipher(header, "x")).Seal(nil, nil, testMaster[:], header)...))
	f.Add(make([]byte, WrappedKeySize))
	f.Add(header)
	f.Fuzz(func(t *testing.T, wrapped []byte) {
		if k, err := Unwrap(wrapped, "x"); err == nil && k != testMaster {
			t.Errorf("%x unwraps to another key", wrapped)
		}
	})
}

func TestRecoveryKeyAsPeopleTypeIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		k := MasterKey(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "key"))
		text := k.RecoveryKey()
		for _, typed := range []string{
			text, " " + strings.ToLower(text) + "\r\n", strings.ReplaceAll(text, "-", ""),
			strings.NewReplacer("-", " \u2013 ", "0", "O", "1", "l").Replace(text),
		} {
			if got, err := ParseRecoveryKey(typed); got != k {
				t.Fatalf("%q does not read back: %v", typed, err)
			}
		}
	})
}

func TestRecoveryKeyTyposAreCaught(t *testing.T) {
	text := testMaster.RecoveryKey()
	for at := len(recoveryPrefix) + 2; at < len(text); at++ {
		if text[at] == '-' {
			continue
		}
		says(t, errOf(ParseRecoveryKey(text[:at]+text[at+1:])), "typo")
		for _, c := range strings.ReplaceAll(recoveryAlphabet+"U?", text[at:at+1], "") {
			says(t, errOf(ParseRecoveryKey(text[:at]+string(c)+text[at+1:])), "typo")
		}
	}
	says(t, errOf(ParseRecoveryKey(strings.Replace(text, "RK1", "RK2", 1))), "newer porfs")
	is(t, errOf(ParseRecoveryKey("a passphrase")), ErrNotRecoveryKey)
}

func FuzzParseRecoveryKey(f *testing.F) {
	for _, text := range []string{testMaster.RecoveryKey(), "porfs rk", "PORFS-RK1-" + strings.Repeat("=", recoveryChars)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if k, err := ParseRecoveryKey(text); err == nil && foldRecoveryKey(k.RecoveryKey()) != foldRecoveryKey(text) {
			t.Errorf("%q reads as a key that is written otherwise", text)
		}
	})
}

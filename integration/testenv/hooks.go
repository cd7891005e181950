package testenv

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// Only applies hook to the requests that Proxy.Traffic would match.
func Only(method, part string, hook Hook) Hook {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if (method == "" || method == r.Method) && strings.Contains(r.URL.Path, part) {
			hook(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Refuse answers with an S3 error, such as 503 SlowDown or 403 AccessDenied.
func Refuse(status int, code, message string) Hook {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		_ = xml.NewEncoder(w).Encode(struct {
			XMLName       xml.Name `xml:"Error"`
			Code, Message string
		}{Code: code, Message: message})
	}
}

// RefuseWrites lets only reads and listings through.
func RefuseWrites(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		next.ServeHTTP(w, r)
	} else {
		Refuse(http.StatusForbidden, "AccessDenied", "Access Denied.")(w, r, next)
	}
}

// Stall takes the request and never answers.
func Stall(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
	panic(http.ErrAbortHandler)
}

// EndlessBody sends MinIO's answer, and then spaces for as long as they are read.
func EndlessBody(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := record(w, r, next)
	w.Header().Del("Content-Length")
	w.WriteHeader(answer.Code)
	spaces := bytes.Repeat([]byte{' '}, 32<<10)
	for _, err := w.Write(answer.Body.Bytes()); err == nil; {
		_, err = w.Write(spaces)
	}
}

// ShortBody sends half the body of MinIO's answer, and breaks the connection.
func ShortBody(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := record(w, r, next)
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Next(answer.Body.Len() / 2))
	_ = http.NewResponseController(w).Flush()
	panic(http.ErrAbortHandler)
}

// Drip sends the body of MinIO's answer in steps of size bytes, one per interval.
func Drip(size int, interval time.Duration) Hook {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := record(w, r, next)
		w.WriteHeader(answer.Code)
		for step := range slices.Chunk(answer.Body.Bytes(), size) {
			_, _ = w.Write(step)
			_ = http.NewResponseController(w).Flush()
			select {
			case <-time.After(interval):
			case <-r.Context().Done():
				panic(http.ErrAbortHandler)
			}
		}
	}
}

// Ignore plays a server that does not know a header, such as Range or
// If-None-Match. It drops the header and signs the request again.
func (p *Proxy) Ignore(header string) Hook {
	creds := aws.Credentials{AccessKeyID: p.minio.AccessKey, SecretAccessKey: p.minio.SecretKey}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get(header) != "" {
			r.Header.Del(header)
			r.Header.Del("Content-Length") // the signer adds its own
			err := signer.SignHTTP(r.Context(), creds, r, r.Header.Get("X-Amz-Content-Sha256"), "s3", region, time.Now())
			if err != nil {
				http.Error(w, fmt.Sprint("sign again: ", err), http.StatusBadGateway)
				return
			}
		}
		next.ServeHTTP(w, r)
	}
}

// record gets MinIO's answer, and copies its header to w.
func record(w http.ResponseWriter, r *http.Request, next http.Handler) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	next.ServeHTTP(answer, r)
	maps.Copy(w.Header(), answer.Header())
	return answer
}

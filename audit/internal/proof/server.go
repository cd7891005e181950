package proof

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

const (
	queryPath = "/v1/responses"
	// maxQueries is how many queries a prover works on at a time.
	maxQueries = 4
	// transferTime bounds the sending of a query, and that of its responses.
	transferTime = 5 * time.Minute
)

type server struct {
	responder Responder
	bearer    [sha256.Size]byte
	busy      chan struct{} // a semaphore
}

// Handler serves a Responder to those who know the token.
func Handler(r Responder, token string) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST "+queryPath, &server{r, sha256.Sum256([]byte("Bearer " + token)), make(chan struct{}, maxQueries)})
	return mux
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Deadlines fail only on writers that have no connection to hold up.
	connection := http.NewResponseController(w)
	_ = connection.SetReadDeadline(time.Now().Add(transferTime))

	// Hashing first hides the token's length as well.
	if given := sha256.Sum256([]byte(r.Header.Get("Authorization"))); subtle.ConstantTimeCompare(given[:], s.bearer[:]) != 1 {
		w.Header().Set("WWW-Authenticate", "Bearer")
		http.Error(w, "the token is wrong", http.StatusUnauthorized)
		return
	}
	select {
	case s.busy <- struct{}{}:
		defer func() { <-s.busy }()
	default:
		w.Header().Set("Retry-After", "1")
		http.Error(w, fmt.Sprintf("the prover is at its limit of %d queries", maxQueries), http.StatusTooManyRequests)
		return
	}
	q, err := readQuery(w, r)
	if errors.As(err, new(*http.MaxBytesError)) {
		http.Error(w, fmt.Sprintf("a query has at most %d bytes", maxQuerySize), http.StatusRequestEntityTooLarge)
		return
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	_ = connection.SetReadDeadline(time.Time{}) // it would cancel a long computation

	responses, err := s.responder.Respond(r.Context(), q)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	_ = connection.SetWriteDeadline(time.Now().Add(transferTime))
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(len(responses)*segment.RecordSize))
	for _, response := range responses {
		if _, err := w.Write(response); err != nil {
			return
		}
	}
}

func readQuery(w http.ResponseWriter, r *http.Request) (*Query, error) {
	if r.ContentLength > maxQuerySize {
		return nil, &http.MaxBytesError{Limit: maxQuerySize}
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxQuerySize))
	if err != nil {
		return nil, err
	}
	return decodeQuery(body)
}

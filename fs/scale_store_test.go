package fs

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/integration/testenv"
	"github.com/porfs/porfs/keystore"
)

// A phantomStore stands before a bucket, and shows the pieces of full segments of zeros that nobody
// has uploaded. They can be listed, challenged and deleted. All else is the bucket's own.
type phantomStore struct {
	bucket *testenv.Bucket
	shape  segment.Info // of all phantoms
	master keystore.MasterKey
	ids    []segment.ID // in order

	mu      sync.Mutex
	deleted []uint64 // for each id, a bit for each piece
	own     []testenv.Object
}

func (s *phantomStore) serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	query := r.URL.Query()
	switch i, piece, isPhantom := s.find(r.URL.Path); {
	case isPhantom:
		s.read(w, r, s.ids[i], piece)
	case query.Has("list-type") && strings.HasPrefix(query.Get("prefix"), segment.Prefix):
		s.list(w, query.Get("prefix"), max(query.Get("start-after"), query.Get("continuation-token")))
	case query.Has("delete"):
		body, _ := io.ReadAll(r.Body)
		if r.Body = io.NopCloser(bytes.NewReader(body)); s.delete(body) {
			_, _ = io.WriteString(w, "<DeleteResult></DeleteResult>")
			return
		}
		next.ServeHTTP(w, r)
	default:
		next.ServeHTTP(w, r)
	}
}

func (s *phantomStore) find(key string) (index, piece int, ok bool) {
	var id segment.ID
	name, number, _ := strings.Cut(path.Base(key), ".")
	piece, err := strconv.Atoi(number)
	if err != nil || id.UnmarshalText([]byte(name)) != nil {
		return 0, 0, false
	}
	index, ok = slices.BinarySearchFunc(s.ids, id, segment.ID.Compare)
	return index, piece, ok
}

// read makes up one record. The parity of zeros is zeros, and without pads the MSW tag is not checked.
func (s *phantomStore) read(w http.ResponseWriter, r *http.Request, id segment.ID, piece int) {
	var first int
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &first)
	block, _ := aes.NewCipher(s.master.Derive("segment", id[:]))
	gcm, _ := cipher.NewGCM(block)
	nonce := binary.BigEndian.AppendUint32(make([]byte, 8), uint32(piece*s.shape.PieceRecords()+first/segment.RecordSize))
	record := make([]byte, segment.RecordSize)
	gcm.Seal(record[:0], nonce, record[:segment.BlockSize], nil)
	w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, first+len(record)-1, s.shape.PieceSize()))
	w.WriteHeader(http.StatusPartialContent)
	_, _ = w.Write(record)
}

// list takes the last key of a page for its token.
func (s *phantomStore) list(w http.ResponseWriter, prefix, after string) {
	const pageSize = 1000
	s.mu.Lock()
	defer s.mu.Unlock()
	if after == "" {
		s.own = s.bucket.List(segment.Prefix)
	}
	wanted := func(key string) bool { return key > after && strings.HasPrefix(key, prefix) }
	page := slices.DeleteFunc(slices.Clone(s.own), func(o testenv.Object) bool { return !wanted(o.Key) })
	pieces, own := s.shape.Layout.Pieces(), len(page)
	first := sort.Search(len(s.ids), func(i int) bool { return s.ids[i].PieceName(pieces-1) > max(after, prefix) })
	for i := first; i < len(s.ids) && len(page) <= own+pageSize && strings.HasPrefix(s.ids[i].PieceName(0), prefix); i++ {
		for piece := range pieces {
			if key := s.ids[i].PieceName(piece); s.deleted[i]&(1<<piece) == 0 && wanted(key) {
				page = append(page, testenv.Object{Key: key, Size: s.shape.PieceSize()})
			}
		}
	}
	slices.SortFunc(page, func(a, b testenv.Object) int { return strings.Compare(a.Key, b.Key) })
	answer := fmt.Appendf(nil, "<ListBucketResult><IsTruncated>%v</IsTruncated>", len(page) > pageSize)
	if len(page) > pageSize {
		page = page[:pageSize]
		answer = fmt.Appendf(answer, "<NextContinuationToken>%s</NextContinuationToken>", page[pageSize-1].Key)
	}
	for _, o := range page {
		answer = fmt.Appendf(answer, "<Contents><Key>%s</Key><Size>%d</Size></Contents>", o.Key, o.Size)
	}
	_, _ = w.Write(append(answer, "</ListBucketResult>"...))
}

// delete reports whether a request names only phantoms.
func (s *phantomStore) delete(body []byte) bool {
	var request struct {
		Keys []string `xml:"Object>Key"`
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	all := xml.Unmarshal(body, &request) == nil
	for _, key := range request.Keys {
		if i, piece, ok := s.find(key); ok {
			s.deleted[i] |= 1 << piece
		} else {
			all = false
		}
	}
	return all
}

// wantDeleted fails unless just some segments are gone, each with all of its pieces.
func (s *phantomStore) wantDeleted(t testing.TB, dead []segment.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var gone []segment.ID
	for i, pieces := range s.deleted {
		if pieces == 1<<s.shape.Layout.Pieces()-1 {
			gone = append(gone, s.ids[i])
		} else if pieces != 0 {
			t.Fatalf("segment %v has lost some of its pieces", s.ids[i])
		}
	}
	if !slices.Equal(gone, slices.SortedFunc(slices.Values(dead), segment.ID.Compare)) {
		t.Fatalf("%d segments are gone, and they are not the %d dead ones", len(gone), len(dead))
	}
}

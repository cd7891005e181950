package proof

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

var info = segment.Info{ID: segment.ID{1, 2}, Size: 600 * segment.BlockSize, Layout: segment.Layout{Data: 2, Parity: 1}}

// stored puts random records in two stores, as the segment info.
func stored(t *testing.T) (*backend.Pool, []byte) {
	pool := backend.NewPool(backend.NewMember("a", fault.Memory()), backend.NewMember("b", fault.Memory()))
	records := make([]byte, info.StoredSize())
	_, _ = rand.Read(records)
	for piece, data := range slices.Collect(slices.Chunk(records, int(info.PieceSize()))) {
		if err := pool.At(info.Slot(piece, 2)).Put(t.Context(), info.ID.PieceName(piece), data); err != nil {
			t.Fatal(err)
		}
	}
	return pool, records
}

func serve(t *testing.T, h http.Handler) *Client {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	c, err := NewClient(server.URL, "token")
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func oneTerm() *Query {
	return &Query{Stores: 2, Challenges: 1, Parts: []Part{{info, []Challenge{{{Index: 3, Coefficient: por.Element{1}}}}}}}
}

func TestResponsesAreThoseOfTheScheme(t *testing.T) {
	pool, records := stored(t)
	each := split(records)
	var blocks por.Blocks[por.Element] = func(i int) ([]por.Element, error) {
		if i >= len(each) {
			return nil, io.EOF
		}
		return por.Elements(each[i]), nil
	}
	responders := []Responder{Local{Pool: pool, Frugal: true}, serve(t, Handler(Local{Pool: pool}, "token"))}
	rapid.Check(t, func(t *rapid.T) {
		seed := Seed{rapid.Byte().Draw(t, "seed")}
		params := por.Params{Kind: por.MSWV2, N: info.N(), D: info.Distance(), L: rapid.IntRange(1, 60).Draw(t, "weight")}
		q := &Query{Stores: 2, Challenges: rapid.IntRange(1, 3).Draw(t, "challenges"), Parts: []Part{{Info: info}}}
		if params.L == 60 {
			params.Kind, q.Seed = por.MSWV1, &seed
		}
		scheme, _ := por.NewScheme(por.GF128(), params)
		var want [][]byte
		for j := range q.Challenges {
			c, _ := scheme.Draw(seed.Stream(info.ID, j))
			response, err := scheme.Respond(c, blocks)
			want = append(want, por.Bytes(response))
			if err != nil {
				t.Fatal(err)
			}
			if q.Seed == nil {
				q.Parts[0].Terms = append(q.Parts[0].Terms, c)
			}
		}
		got, err := rapid.SampledFrom(responders).Draw(t, "responder").Respond(context.Background(), q)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("wrong responses: %v", err)
		}
	})
}

// Provers of other versions, and tickets already handed out, rely on these.
func TestEncodingIsFixed(t *testing.T) {
	const query = "020000010001" + "0102000000000000000000000000000000000000" + "002580000201" + "0001" + "0003" + "01000000000000000000000000000000"
	if got := hex.EncodeToString(oneTerm().encode()); got != query {
		t.Errorf("query %s", got)
	}
	seed := Seed{7}
	if got := hex.EncodeToString(seed.Coefficients(info, 2)[16:32]); got != "33df679e6765e527d133d62b2b4d2f00" { // from openssl
		t.Errorf("coefficient %s", got)
	}
	scheme, _ := Scheme(info)
	c, _ := scheme.Draw(seed.Stream(info.ID, 2))
	if got := [2]int{len(c), c[2].Index}; got != [2]int{6, 209} || c[2].Coefficient[0] != 128 {
		t.Errorf("a challenge of tickets has changed: %v, %v", got, c[2].Coefficient[0])
	}
}

func FuzzDecodeQuery(f *testing.F) {
	valid := oneTerm().encode()
	for i := range valid {
		f.Add(valid[:i])
		f.Add(slices.Concat(valid[:i], []byte{0xff}, valid[i+1:]))
		f.Add(slices.Concat(valid[:i], []byte{0}, valid[i+1:]))
	}
	f.Add((&Query{Stores: 1, Challenges: 2, Seed: &Seed{}, Parts: []Part{{Info: info}}}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		q, err := decodeQuery(data)
		if err != nil {
			return
		}
		if !bytes.Equal(q.encode(), data) {
			t.Fatal("a query has two encodings")
		}
		for _, p := range q.Parts {
			if uses := q.uses(p); int(uses[len(uses)-1].index) >= p.N() {
				t.Fatal("a query reaches beyond its segment")
			}
		}
	})
}

func TestServerRefuses(t *testing.T) {
	pool, _ := stored(t)
	handler := Handler(Local{Pool: pool}, "token")
	edited := func(edit func(*Query)) io.Reader {
		q := oneTerm()
		edit(q)
		return bytes.NewReader(q.encode())
	}
	for want, c := range map[string]struct {
		token  string
		body   io.Reader
		status int
	}{
		"token is wrong": {"tokem", edited(func(*Query) {}), http.StatusUnauthorized},
		"no record 900":  {"token", edited(func(q *Query) { q.Parts[0].Terms[0][0].Index = 900 }), http.StatusBadRequest},
		"from 1 to 64":   {"token", edited(func(q *Query) { q.Seed, q.Challenges = &Seed{}, 65 }), http.StatusBadRequest},
		"4096 segments":  {"token", edited(func(q *Query) { q.Parts = slices.Repeat(q.Parts, 4097) }), http.StatusBadRequest},
		"has 3 stores":   {"token", edited(func(q *Query) { q.Stores = 3 }), http.StatusBadGateway},
		"at most 335544": {"token", io.LimitReader(new(Seed).Stream(info.ID, 0), 2*maxQuerySize), http.StatusRequestEntityTooLarge},
	} {
		r, w := httptest.NewRequest(http.MethodPost, queryPath, c.body), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+c.token)
		handler.ServeHTTP(w, r)
		if w.Code != c.status || !strings.Contains(w.Body.String(), want) {
			t.Errorf("%s: got %d %q", want, w.Code, w.Body)
		}
	}
	if reads := pool.At(0).Meter.Stats().Reads + pool.At(1).Meter.Stats().Reads; reads > 0 {
		t.Errorf("refused queries made %d reads", reads)
	}
}

type responderFunc func(context.Context, *Query) ([][]byte, error)

func (f responderFunc) Respond(ctx context.Context, q *Query) ([][]byte, error) { return f(ctx, q) }

func TestServerBoundsConcurrency(t *testing.T) {
	entered, release := make(chan struct{}, 2*maxQueries), make(chan struct{})
	c := serve(t, Handler(responderFunc(func(context.Context, *Query) ([][]byte, error) {
		entered <- struct{}{}
		<-release
		return split(make([]byte, segment.RecordSize)), nil
	}), "token"))
	var wg sync.WaitGroup
	for range maxQueries {
		wg.Go(func() {
			if _, err := c.Respond(t.Context(), oneTerm()); err != nil {
				t.Error(err)
			}
		})
		<-entered
	}
	if _, busy, err := c.post(t.Context(), oneTerm().encode(), 1); !busy {
		t.Errorf("one query too many: %v", err)
	}
	close(release)
	wg.Wait()
}

func TestClientDistrustsTheProver(t *testing.T) {
	for want, answer := range map[string]http.HandlerFunc{
		"unexpected EOF": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("short")) },
		"status 307":     func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/x", http.StatusTemporaryRedirect) },
		`"\x1b[2J"`:      func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "\x1b[2J", http.StatusBadGateway) },
	} {
		if _, err := serve(t, answer).Respond(t.Context(), oneTerm()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %s, got %v", want, err)
		}
	}
	for _, address := range []string{"", "host:1", "ftp://host", "http://me:secret@host", "http://host?secret"} {
		if _, err := NewClient(address, "token"); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func TestExtractionFromAProverThatAnswersOnlyShortQueries(t *testing.T) {
	pool, records := stored(t)
	scheme, _ := Scheme(info)
	x := Extraction{
		Stores: 2, Segment: info,
		Sound: func(i int, record []byte) bool { return bytes.Equal(record, split(records)[i]) },
		Responder: responderFunc(func(ctx context.Context, q *Query) ([][]byte, error) {
			for _, c := range q.Parts[0].Terms {
				if len(c) != scheme.Params().L {
					t.Errorf("a challenge of weight %d", len(c))
				}
			}
			if q.Challenges > 12 {
				return nil, io.EOF
			}
			return Local{Pool: pool}.Respond(ctx, q)
		}),
	}
	wanted := make([]int, 100)
	for i := range wanted {
		wanted[i] = 9 * i
	}
	var got []int
	err := x.Run(t.Context(), wanted, func(i int, _ []byte) bool {
		got = append(got, i)
		return len(got) < len(wanted)
	})
	slices.Sort(got)
	if err != nil || !slices.Equal(got, wanted) {
		t.Errorf("got %d records: %v", len(got), err)
	}
}

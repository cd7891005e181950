package bench

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"
)

// The objects that porfs makes of the bulk data.
const (
	recordSize = 4128
	pieceSize  = 2048 * recordSize
	dataPieces = bulkSize / (2048 * pageSize)
	allPieces  = dataPieces * 10 / 8
)

// bareClient moves the same objects as porfs does, and does nothing else.
func (r *run) bareClient() {
	bucket := r.minio.NewBucket(r).Name
	defer r.minio.Wipe(r)
	inParallel := func(n int, do func(i int) error) {
		var g errgroup.Group
		g.SetLimit(10)
		for i := range n {
			g.Go(func() error { return do(i) })
		}
		r.check(g.Wait())
	}
	get := func(piece, off, size int) error {
		out, err := r.minio.Client.GetObject(r.Context(), &s3.GetObjectInput{
			Bucket: &bucket, Key: aws.String(strconv.Itoa(piece)), Range: aws.String(fmt.Sprintf("bytes=%d-%d", off, off+size-1)),
		})
		if err != nil {
			return err
		}
		defer out.Body.Close()
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, out.Body, make([]byte, min(size, mib)))
		return err
	}

	r.record("MinIO", write, rate(bulkSize/mib, func() {
		inParallel(allPieces, func(i int) error {
			body := bytes.NewReader(r.bulk[i*mib:][:pieceSize])
			_, err := r.minio.Client.PutObject(r.Context(), &s3.PutObjectInput{Bucket: &bucket, Key: aws.String(strconv.Itoa(i)), Body: body},
				s3.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware))
			return err
		})
	}))
	r.record("MinIO", read, rate(bulkSize/mib, func() {
		inParallel(dataPieces, func(i int) error { return get(i, 0, pieceSize) })
	}))
	r.record("MinIO", randomRead, rate(randomReads, func() {
		for range randomReads {
			r.check(get(rand.N(dataPieces), rand.N(2048)*recordSize, recordSize))
		}
	}))
}

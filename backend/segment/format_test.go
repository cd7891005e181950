package segment

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/porfs/porfs/backend/dir"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/keystore"
)

// The golden segment stands for what users' stores hold, and is never made
// again. It has derived tags, k = 10, n = 16, and i mod 251 as its byte i.
func golden(t *testing.T) (s Info, content []byte, objects map[string][]byte) {
	s = Info{Size: 36_000, Layout: Layout{5, 3}}
	storetest.Check(t, s.ID.UnmarshalText([]byte("60981004e4c90c5266cb9463864f5fd5a3a7ba0a")))
	for i := range s.Size {
		content = append(content, byte(i%251))
	}
	return s, content, storetest.Contents(t, dir.New("testdata/format1"))
}

func TestGoldenSegment(t *testing.T) {
	s, content, objects := golden(t)
	f := newFixture(t, s.Layout, 1)
	f.keys = newKeys(t, keystore.TagsDerived)
	f.restart(nil)
	b := f.build(0)
	defer b.Close()
	f.info, f.content, b.info.ID = s, content, s.ID
	_, err := b.Write(content)
	storetest.Check(t, err)
	storetest.Check(t, b.Upload(t.Context()))
	f.wantObjects(objects)
	if master, _ := f.client.keys.Master(); !owns(master, s.ID) {
		t.Error("the volume does not know its segment's id")
	}
	f.remove(0, 2, 4)
	f.wantContent()
}

// This reader follows docs/format.md, and shares no code with porfs.
func TestGoldenSegmentIsAsDocumented(t *testing.T) {
	const k, n, m = 10, 16, 8
	s, content, objects := golden(t)
	id := s.ID[:]
	if !bytes.Equal(id[16:], specDerive(testMaster[:], "segment id", id[:16])[:4]) {
		t.Error("the id's check is wrong")
	}
	secret := specDerive(testMaster[:], "tag secret", nil)
	alpha, pads := specStream(specDerive(secret, "tag key", nil), 4112), specStream(specDerive(secret, "tag pads", id), 16*n)
	aesKey, _ := aes.NewCipher(specDerive(testMaster[:], "segment", id))
	gcm, _ := cipher.NewGCM(aesKey)

	var blocks [][]byte
	for i := range n {
		record := objects[s.ID.PieceName(i/2)][i%2*4128:][:4128]
		block, err := gcm.Open(nil, binary.BigEndian.AppendUint32(make([]byte, 8), uint32(i)), record[:4112], nil)
		storetest.Check(t, err)
		blocks = append(blocks, block)
		tag := pads[16*i:][:16]
		for j := 0; j < 4112; j += 16 {
			subtle.XORBytes(tag, tag, specMul128(alpha[j:], record[j:]))
		}
		if !bytes.Equal(tag, record[4112:]) {
			t.Errorf("record %d has another MSW tag", i)
		}
	}
	if !bytes.Equal(slices.Concat(blocks[:k]...), append(content, make([]byte, k*4096-s.Size)...)) {
		t.Error("the data blocks are not the content and zeros")
	}

	symbol := func(block []byte, j int) uint16 {
		at := j/32*64 + j%32
		return specElement(int(block[at]) | int(block[at+32])<<8)
	}
	for p, parity := range blocks[k:] {
		var sums [2048]uint16
		for i, data := range blocks[:k] {
			factor := specDiv16(specElement((m+i)/m), specElement((m+i)^p))
			for j := range sums {
				sums[j] ^= specMul16(factor, symbol(data, j))
			}
		}
		for j, sum := range sums {
			if sum != symbol(parity, j) {
				t.Fatalf("parity block %d differs in symbol %d", p, j)
			}
		}
	}
}

func specDerive(key []byte, purpose string, context []byte) []byte {
	info := slices.Concat([]byte("porfs/1"), []byte{byte(len(purpose)), 0, 0, 0}, []byte(purpose), context)
	out, _ := hkdf.Key(sha256.New, key, nil, string(info), 32)
	return out
}

func specStream(key []byte, size int) []byte {
	block, _ := aes.NewCipher(key)
	out := make([]byte, size)
	cipher.NewCTR(block, make([]byte, 16)).XORKeyStream(out, out)
	return out
}

func specMul128(a, b []byte) []byte {
	le := binary.LittleEndian
	lo, hi := le.Uint64(a), le.Uint64(a[8:])
	var sumLo, sumHi uint64
	for i := range 128 {
		if b[i/8]>>(i%8)&1 == 1 {
			sumLo, sumHi = sumLo^lo, sumHi^hi
		}
		lo, hi = lo<<1^hi>>63*0x87, hi<<1|lo>>63
	}
	return le.AppendUint64(le.AppendUint64(nil, sumLo), sumHi)
}

func specElement(number int) (e uint16) {
	for bit, basis := range [16]uint16{
		0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012,
		0x6C98, 0x10D8, 0x6A72, 0xB900, 0xFDB8, 0xFB34, 0xFF38, 0x991E,
	} {
		e ^= uint16(number>>bit&1) * basis
	}
	return e
}

func specMul16(a, b uint16) (product uint16) {
	for ; b > 0; a, b = a<<1^a>>15*0x2D, b>>1 {
		product ^= b & 1 * a
	}
	return product
}

// specDiv16 multiplies a by b^(2^16 − 2).
func specDiv16(a, b uint16) uint16 {
	for range 15 {
		b = specMul16(b, b)
		a = specMul16(a, b)
	}
	return a
}

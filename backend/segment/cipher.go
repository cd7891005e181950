package segment

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"sync"

	"github.com/porfs/porfs/keystore"
)

const maxCiphers = 1024

// ciphers caches the ciphers of recent segments, since making one takes longer
// than opening a record with it.
type ciphers struct {
	mu   sync.Mutex
	made map[ID]cipher.AEAD // guarded by mu
}

func (cs *ciphers) of(master keystore.MasterKey, id ID) cipher.AEAD {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if gcm := cs.made[id]; gcm != nil {
		return gcm
	}
	if cs.made == nil || len(cs.made) == maxCiphers {
		cs.made = map[ID]cipher.AEAD{}
	}
	block, err := aes.NewCipher(master.Derive("segment", id[:]))
	if err == nil {
		cs.made[id], err = cipher.NewGCM(block)
	}
	if err != nil {
		panic(err) // the key's length is fixed
	}
	return cs.made[id]
}

// A nonce is a block's index, big-endian. One is reused to save allocations.
type nonce [12]byte

func (n *nonce) of(index int) []byte {
	binary.BigEndian.PutUint32(n[8:], uint32(index))
	return n[:]
}

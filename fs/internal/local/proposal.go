package local

import (
	"errors"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
)

// maxAbandoned bounds the failed attempts at one head that a database remembers.
const maxAbandoned = 1000

// A Proposal is the heads that a database has begun since the one that it holds.
// Each may or may not be in the stores.
type Proposal struct {
	Number anchor.Number `json:"number"` // of the last
	Digest string        `json:"digest"` // likewise
	// Abandoned are those that no sync has acknowledged, and whose changes the database still holds.
	Abandoned []string `json:"abandoned,omitempty"`
}

// Digests returns the digests of all the heads.
func (p Proposal) Digests() []string { return append(slices.Clone(p.Abandoned), p.Digest) }

// Proposal returns the current proposal, which may be empty.
func (c *Copy) Proposal() Proposal {
	c.proposalMu.Lock()
	defer c.proposalMu.Unlock()
	return c.proposal
}

func (c *Copy) setProposal(p Proposal) {
	c.proposalMu.Lock()
	defer c.proposalMu.Unlock()
	c.proposal = p
}

// loadProposal takes up the heads that the last writer began and did not finish.
func (c *Copy) loadProposal() error {
	var begun Proposal
	covered, err := c.DB.Covered()
	if err := errors.Join(err, c.getJSON(proposalKey, &begun)); err != nil {
		return err
	}
	if begun.Number.Compare(c.head.Number) <= 0 {
		begun = Proposal{}
	}
	c.setProposal(begun)
	// A covering head may hold changes that this disk lacks, and if this is a copy
	// of the database, the original may have acknowledged them. It is not abandoned.
	if begun.Digest != "" && !covered {
		c.Abandon(begun.Digest)
	}
	return nil
}

// Intent returns the number of the last head that the database began to write.
func (c *Copy) Intent() (n anchor.Number, err error) {
	err = c.getJSON(intentKey, &n)
	return n, err
}

// Propose records, durably, that a head is about to be written. cut may be nil.
func (c *Copy) Propose(head journal.Head, cut *metadb.Cut) error {
	begun := Proposal{head.Number, head.Digest(), c.Proposal().Abandoned}
	if err := c.DB.Propose([]meta.Change{setJSON(intentKey, head.Number), setJSON(proposalKey, begun)}, cut); err != nil {
		return err
	}
	c.setProposal(begun)
	return nil
}

// Abandon notes, in memory, that the next head will not build on one that was begun.
func (c *Copy) Abandon(digest string) {
	c.proposalMu.Lock()
	defer c.proposalMu.Unlock()
	if p := &c.proposal; !slices.Contains(p.Abandoned, digest) && len(p.Abandoned) < maxAbandoned {
		p.Abandoned = append(slices.Clone(p.Abandoned), digest)
	}
}

// SaveProposal makes Abandon durable.
func (c *Copy) SaveProposal() error {
	return c.DB.Apply([]meta.Change{setJSON(proposalKey, c.Proposal())}, nil)
}

// ClearProposal is for when the database holds, or is about to hold, a later head than all that it began.
func (c *Copy) ClearProposal() { c.setProposal(Proposal{}) }

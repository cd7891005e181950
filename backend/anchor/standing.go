package anchor

import "github.com/porfs/porfs/backend"

// A Standing is what an open volume knows, beyond any one segment, of whether a
// new machine would get back all that was acknowledged. The zero Standing
// reports no problem.
type Standing struct {
	// Forked says that the stores hold a head which the volume's state does not
	// build on.
	Forked error
	// Stalled says why changes are not reaching the stores.
	Stalled error
	// Full is the refusal of a store that has no room. With several stores,
	// changes may still be reaching the others.
	Full error
	// Unchecked says why the heads in some store are not known, or that the
	// stores lack the volume's own head.
	Unchecked error
	// Behind are the stores that were last seen without the volume's head, or did not answer.
	Behind backend.StoreSet
	// Setbacks changes whenever a store goes or comes back, or is found to lack
	// the newest head, also while no auditor runs. The store may then lack
	// anything else that it was seen to hold.
	Setbacks int
	// Moved says that opening the volume took it to a new address.
	Moved bool
	// Standby says that the volume follows another writer, and waits to take over from it.
	Standby bool
	// Copied is how many bytes of segments have been copied to the stores of Config.Next.
	Copied int64
	// LockProblem says why an object may be less protected than Config.Lock claims.
	LockProblem string
	// Locking says that the locks are being extended.
	Locking bool
}

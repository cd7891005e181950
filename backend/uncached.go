package backend

import "context"

type uncachedKey struct{}

// Uncached returns a context under which a Store reads from its medium, and not
// from a cache on this machine. Audits need that, since a cached copy can
// outlive the stored one. A store that has no such cache ignores it.
func Uncached(ctx context.Context) context.Context {
	return context.WithValue(ctx, uncachedKey{}, true)
}

// IsUncached reports whether ctx is, or derives from, a result of Uncached.
func IsUncached(ctx context.Context) bool { return ctx.Value(uncachedKey{}) != nil }

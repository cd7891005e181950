package tree

// The flags have the values that Linux gives them, on every system.

// A RenameMode says what Rename does about a name that is taken.
type RenameMode uint32

// The modes of Rename.
const (
	RenameReplace RenameMode = iota
	RenameNoReplace
	RenameExchange
)

// A Whence says what Seek looks for.
type Whence uint32

// What Seek can look for.
const (
	SeekData Whence = 3
	SeekHole Whence = 4
)

// AllocateFlags say what Allocate does to a range.
type AllocateFlags uint32

// The flags of Allocate.
const (
	KeepSize  AllocateFlags = 0x01
	PunchHole AllocateFlags = 0x02
	ZeroRange AllocateFlags = 0x10
)

// XattrFlags say whether SetXattr requires an attribute to be absent, or present.
type XattrFlags uint32

// The flags of SetXattr.
const (
	XattrCreate XattrFlags = 1 << iota
	XattrReplace
)

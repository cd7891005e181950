// Package audit finds out whether a volume's segments can still be retrieved,
// repairs those that are damaged, and reports on both. It knows files only as
// paths that a Volume gives it, and never reads through a cache.
//
// This package is the API and the types of the reports. The work is done by the
// packages under internal, each of which says what it must not know. Their
// stored types are separate from the ones here, so that a report can gain a field
// without a change of format.
package audit

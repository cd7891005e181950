// Package por is the mathematics of proofs of retrievability, after Paterson,
// Stinson and Upadhyay, "A coding theory foundation for the analysis of general
// unconditionally secure proof-of-retrievability schemes for cloud storage".
//
// It does no I/O, and knows nothing of stores, files or encryption.
package por

// Package por is the mathematics of proofs of retrievability, after Paterson,
// Stinson and Upadhyay, "A coding theory foundation for the analysis of general
// unconditionally secure proof-of-retrievability schemes for cloud storage".
// It does no I/O of its own, and knows nothing of stores, files or encryption.
//
// A message of k blocks is encoded as n, in a code of distance d. A block is a
// vector over a [Field] of q elements; the paper's are of length 1. Blocks are
// numbered from 0. In the paper's order:
//
//   - Schemes: [General] is the model, and [Scheme] the six instances of it.
//   - Verifying: a [Ticket] without a key, a [Key] with one.
//   - Extracting: [ExtractNearest] is the paper's extractor, to the letter.
//     [ReedSolomon.Decode] and [Scheme.Extract] are efficient ones.
//   - Distances and thresholds: [Params], [MaxBlocks].
//   - Judging a prover: [BasicRounds], [BinomialRounds], [HypergeometricP],
//     [BinomialP], [LowerBound].
//   - The verifier's storage: [StorageBound].
//
// For bulk data, [Code], [TagKey], [Dot] and [AddScaled] work on bytes.
//
// docs/paper.md maps each theorem to its code and its test.
package por

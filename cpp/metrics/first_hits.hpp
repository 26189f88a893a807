// Measures of the top of a Hamming ranking: graded relevance, and the place of one right item.
#pragma once

#include "metrics/ranking.hpp"

namespace a2lh::metrics {

// The normalised discounted cumulative gain, with a column for each cutoff. An item's gain is the
// Jaccard overlap of its labels with the query's. `label_counts` has one entry for each item.
void ndcg(const Task& task, const Size* label_counts, Matrix<double> out, Workers& workers);

// For query q and its item pairs[q], out[q] becomes three counts of other items: those that are
// nearer, those that are as near, and those that are as near and earlier.
void rank_pairs(Codes queries, Codes database, const Size* pairs, Matrix<Size> out,
                Workers& workers);

}  // namespace a2lh::metrics

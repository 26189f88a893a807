// Ranking a shortlist by a real-valued query: a bit that differs costs the size of its value.
#pragma once

#include "hamming/planes.hpp"
#include "index/hits.hpp"

namespace a2lh::indexing {

// Writes the k cheapest items of the shortlist. Ties fall to the earlier position.
void rank_by_weights(const hamming::Database& database, const double* values, Hits&& shortlist,
                     Size k, float* costs, Size* positions);

}  // namespace a2lh::indexing

// Exact Hamming search. Answers are sorted by distance, then by position.
#pragma once

#include <cstdint>

#include "common/parallel.hpp"
#include "hamming/planes.hpp"

namespace a2lh::hamming {

// One row for each query; k is the number of columns.
struct Neighbours {
  Matrix<std::int32_t> distances;
  Matrix<Size> positions;
};

// Needs 1 <= k <= eligible items, and throws std::invalid_argument if there are fewer.
void search(const Database& database, Codes queries, Neighbours out, Workers& workers);

// The first half of a range search: counts[q] becomes the items within `radius` of query q.
void count_in_range(const Database& database, Codes queries, Size radius, Size* counts,
                    Workers& workers);

// The second half: query q fills the places from offsets[q] to offsets[q + 1].
void collect_in_range(const Database& database, Codes queries, Size radius, const Size* offsets,
                      std::int32_t* distances, Size* positions, Workers& workers);

// out[i][j] becomes the distance between left[i] and right[j].
void distance_matrix(Codes left, Codes right, Matrix<std::int32_t> out, Workers& workers);

}  // namespace a2lh::hamming

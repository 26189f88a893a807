// The second stage of a collection's search: cosines with vectors of one byte per value.
#pragma once

#include <cstdint>
#include <vector>

#include "common/views.hpp"

namespace a2lh::collection {

// A stretch of a vector's columns that has a cosine of its own.
struct Part {
  Size end;
  float weight;
};

// For the stored vector at each place, the weighted mean of its parts' cosines with the query's. A
// stored value is offset by 128. A part of zeros is absent: it has no weight if the query lacks it,
// and the cosine 0 at half its weight if only the vector does. With no part in common the result is
// -1. There is one query for all the vectors, or one for each.
void similarities(Matrix<const std::uint8_t> stored, const Size* places, Size count,
                  Matrix<const float> queries, const std::vector<Part>& parts, float* out);

}  // namespace a2lh::collection

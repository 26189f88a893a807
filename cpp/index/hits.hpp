// A hit is a distance and a position in one integer, so that hits sort as answers must.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "common/views.hpp"

namespace a2lh::indexing {

using Hit = Size;
using Hits = std::vector<Hit>;

constexpr int kPositionBits = 42;
constexpr Size kLastPosition = (Size{1} << kPositionBits) - 1;

constexpr Hit hit_of(Size distance, Size position) { return distance << kPositionBits | position; }
constexpr Size distance_of(Hit hit) { return hit >> kPositionBits; }
constexpr Size position_of(Hit hit) { return hit & kLastPosition; }

// Leaves the first k hits, in order.
inline void keep_nearest(Hits& hits, Size k) {
  if (static_cast<Size>(hits.size()) > k) {
    std::nth_element(hits.begin(), hits.begin() + k, hits.end());
    hits.resize(k);
  }
  std::sort(hits.begin(), hits.end());
}

// A counting sort, for hits whose ties already stand in order of position.
inline Hits sorted_by_distance(const Hits& hits, Size greatest) {
  if (hits.empty()) return {};
  if (hits.size() == 1) return {hits.front()};  // GCC 14 warns wrongly about a copy of the vector.
  std::vector<Size> next(greatest + 2);
  for (const Hit hit : hits) ++next[distance_of(hit) + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  Hits sorted(hits.size());
  for (const Hit hit : hits) sorted[next[distance_of(hit)]++] = hit;
  return sorted;
}

}  // namespace a2lh::indexing

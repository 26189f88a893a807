// The join of a segment with itself, bucket by bucket. It meets each pair once, where a search for
// every item meets it twice, and it has no work to do for each query.
#pragma once

#include <optional>
#include <vector>

#include "index/segment.hpp"

namespace a2lh::indexing {

// Two positions, of which the left is the earlier.
struct Pair {
  Size left;
  Size distance;
  Size right;
};

// The pairs within the radius, sorted by their fields in turn. There is no result if searches would
// do better: if the buckets are too many or too full, if the segment merges copies, or if there are
// more than `most_pairs`.
std::optional<std::vector<Pair>> self_join(const Segment& segment, Size radius, Size most_pairs,
                                           Workers& workers);

}  // namespace a2lh::indexing

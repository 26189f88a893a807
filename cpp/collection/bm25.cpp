#include "collection/bm25.hpp"

#include <algorithm>

namespace a2lh::collection {

void add_bm25(std::vector<Postings> lists, const float* norms, float* scores) {
  // A block's scores and norms then stay in the cache while all its terms are added.
  std::stable_sort(lists.begin(), lists.end(),
                   [](const Postings& a, const Postings& b) { return a.block < b.block; });
  for (const Postings& list : lists) {
    const float* block_norms = norms + list.block * kWordBlock;
    float* block_scores = scores + list.block * kWordBlock;
    for (Size i = 0; i < list.size; ++i) {
      const unsigned posting = list.bytes[2 * i] | (list.bytes[2 * i + 1] << 8U);
      const unsigned place = posting >> kCountBits;
      const float count = kTermCounts[posting % kTermCounts.size()];
      block_scores[place] += list.weight * count / (count + block_norms[place]);
    }
  }
}

}  // namespace a2lh::collection

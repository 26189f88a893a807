// BM25 over the postings of a collection's word index.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "common/views.hpp"

namespace a2lh::collection {

// A posting is two bytes, the low one first. Its high 13 bits are a record's place in a block, and
// its low 3 bits say which of `kTermCounts` is the number of times that the record has the term.
constexpr int kCountBits = 3;
constexpr Size kWordBlock = Size{1} << (16 - kCountBits);
constexpr std::array<float, 1 << kCountBits> kTermCounts{1, 2, 3, 4, 6, 9, 15, 30};

// One term's postings in one block.
struct Postings {
  const std::uint8_t* bytes;
  Size size;
  Size block;
  float weight;
};

// Adds weight * count / (count + norm) to the score of each record of each list. `norms` and
// `scores` have a place for every record of every block that is named.
void add_bm25(std::vector<Postings> lists, const float* norms, float* scores);

}  // namespace a2lh::collection

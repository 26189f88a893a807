// Moving codes between packed rows and the bit planes that the kernels scan.
#pragma once

#include <algorithm>
#include <vector>

#include "common/views.hpp"
#include "hamming/kernel.hpp"

namespace a2lh::hamming {

// Some whole blocks that lie together in memory.
struct Chunk {
  const Word* blocks;
  Size first;  // The number of its first block among all.
  Size end;
};

// The stored codes. An item's position is its place in the order of insertion.
struct Database {
  std::vector<Chunk> chunks;  // Side by side from block 0.
  Size n_items = 0;
  Size n_bits = 0;
  const Word* eligible = nullptr;  // One bit an item, in whole blocks; null for all.

  [[nodiscard]] Size n_blocks() const { return ceil_div(n_items, kBlockItems); }
  [[nodiscard]] const Chunk& chunk_of(Size block) const {
    return *std::partition_point(chunks.begin(), chunks.end(),
                                 [block](const Chunk& chunk) { return chunk.end <= block; });
  }
  [[nodiscard]] const Word* block(Size index) const {
    const Chunk& chunk = chunk_of(index);
    return chunk.blocks + (index - chunk.first) * n_bits * kPlaneWords;
  }
};

// Writes the offsets within a block of the planes of a code's set bits, and returns their number.
// `offsets` needs room for kListSlack more.
constexpr Size kListSlack = 8;
Size list_planes(const Word* code, Size n_bits, std::uint32_t* offsets);

// Writes `codes` into `blocks` from position `first` on, and leaves the other items as they are.
void write_planes(Codes codes, Size n_bits, Size first, Word* blocks);

// Reads the 64 codes from position 64 * group on into `out`. With an `order`, bit j of each result
// is bit order[j] of the stored code.
void read_group(const Database& database, Size group, Word* out, const Size* order = nullptr);

// Reads the code at each position into the matching row of `out`.
void read_codes(const Database& database, const Size* positions, Matrix<Word> out);

}  // namespace a2lh::hamming

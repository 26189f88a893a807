// Moving codes between packed rows and the bit planes that the kernels scan.
#pragma once

#include <algorithm>
#include <vector>

#include "common/views.hpp"
#include "hamming/kernel.hpp"

namespace a2lh::hamming {

// The binary digits that hold any distance.
inline int digits_for(Size n_bits) {
  int n_digits = 0;
  while (n_bits >> n_digits != 0) ++n_digits;
  return n_digits;
}

// Some whole blocks that lie together in memory.
struct Chunk {
  const Word* blocks;
  Size first;  // The number of its first block among all.
  Size end;
  bool has_long_planes = false;  // See `Stripe`.

  [[nodiscard]] Size plane_stride() const {
    return kPlaneWords * (has_long_planes ? end - first : 1);
  }
};

// Where the planes of one block are.
struct BlockPlanes {
  const Word* first;
  Size stride;  // In words.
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
  [[nodiscard]] BlockPlanes block(Size index) const {
    const Chunk& chunk = chunk_of(index);
    const Size step = kPlaneWords * (chunk.has_long_planes ? 1 : n_bits);
    return {chunk.blocks + (index - chunk.first) * step, chunk.plane_stride()};
  }
};

// Writes the offsets within a block of the planes of a code's set bits, and returns their number.
// `offsets` needs room for kListSlack more.
constexpr Size kListSlack = 16;
Size list_planes(const Word* code, Size n_bits, std::uint32_t* offsets);

// Writes `codes` into `blocks` from position `first` on, and leaves the other items as they are.
void write_planes(Codes codes, Size n_bits, Size first, Word* blocks);

// Reads the 64 codes from position 64 * group on into `out`. With an `order`, bit j of each result
// is bit order[j] of the stored code.
void read_group(const Database& database, Size group, Word* out, const Size* order = nullptr);

// Reads the code at each position into the matching row of `out`.
void read_codes(const Database& database, const Size* positions, Matrix<Word> out);

}  // namespace a2lh::hamming

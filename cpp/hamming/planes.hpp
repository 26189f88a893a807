// Moving codes between packed rows and the bit planes that the kernels scan.
#pragma once

#include <vector>

#include "common/views.hpp"
#include "hamming/kernel.hpp"

namespace a2lh::hamming {

// The stored codes. An item's position is its place in the order of insertion.
struct Database {
  std::vector<const Word*> chunks;  // Each has `chunk_blocks` blocks; the last may have fewer.
  Size chunk_blocks = 1;
  Size n_items = 0;
  Size n_bits = 0;
  const Word* eligible = nullptr;  // One bit an item, in whole blocks; null for all.

  [[nodiscard]] Size n_blocks() const { return ceil_div(n_items, kBlockItems); }
  [[nodiscard]] const Word* block(Size index) const {
    return chunks[index / chunk_blocks] + index % chunk_blocks * n_bits * kPlaneWords;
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

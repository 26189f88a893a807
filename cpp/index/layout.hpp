// How a code is cut into the keys of multi-index hashing (Norouzi, Punjani and Fleet, 2012).
//
// A search goes in steps. With m tables, step s visits the buckets of table s % m whose keys differ
// from the query's in exactly s / m bits. A code that steps 0 to s have not found differs in more
// than s bits within the keys alone. That holds for any disjoint keys, so they need not cover the
// code, and are chosen from the data.
#pragma once

#include <algorithm>
#include <vector>

#include "common/bits.hpp"

namespace a2lh::indexing {

constexpr Size kMaxTables = 32;
constexpr Size kMaxKeyBits = 30;

// The tables hold codes with their bits reordered, so that the keys stand side by side from bit 0.
class Layout {
 public:
  // Bit j of a reordered code is bit order[j] of the original. Throws std::invalid_argument.
  Layout(std::vector<Size> order, std::vector<Size> key_bits);

  // Keys of balanced, uncorrelated bits, for `n_rows` codes like those of the sample.
  static Layout choose(Codes sample, Size n_bits, Size n_rows);

  [[nodiscard]] const std::vector<Size>& order() const { return order_; }
  [[nodiscard]] const std::vector<Size>& key_bits() const { return key_bits_; }
  [[nodiscard]] Size n_bits() const { return static_cast<Size>(order_.size()); }
  [[nodiscard]] Size n_tables() const { return static_cast<Size>(key_bits_.size()); }

  // Where a table's offsets begin among those of all tables. Each has one more than its buckets.
  [[nodiscard]] Size first_offset(Size table) const { return first_offsets_[table]; }

  void reorder(const Word* code, Word* out) const;

  // These take reordered codes.
  [[nodiscard]] Word key(const Word* code, Size table) const {
    return bits_at(code, starts_[table], key_bits_[table]);
  }

  // Up to 32 bits from outside the key, by which most of a bucket is ruled out without its codes.
  [[nodiscard]] Word signature(const Word* code, Size table) const {
    const Size after = std::min<Size>(n_bits() - starts_[table + 1], 32);
    const Size before = std::min(starts_[table], 32 - after);
    return bits_at(code, starts_[table + 1], after) | bits_at(code, 0, before) << after;
  }

  // The most bits in which a signature may differ, for a code within `bound` that is first found at
  // this step. For table 0, the signature is the first word. Such a code differs in `step` bits
  // within the keys, and the earlier steps tell how many of those are outside the signature.
  [[nodiscard]] Size signature_limit(Size step, Size bound) const;

  // A code counts only at the first step that can find it, so no set of seen codes is needed.
  [[nodiscard]] bool is_first_found_at(const Word* query, const Word* code, Size step) const {
    for (Size table = 0; table < std::min(n_tables(), step); ++table) {
      const Size n_flips = count_ones(key(code, table) ^ key(query, table));
      if (n_flips * n_tables() + table < step) return false;
    }
    return true;
  }

 private:
  std::vector<Size> order_;
  std::vector<Size> places_;  // The inverse of the order.
  std::vector<Size> key_bits_;
  std::vector<Size> starts_{0};
  std::vector<Size> first_offsets_{0};
};

// The next larger number with as many ones, by Gosper's method. The mask must not be 0.
inline Word next_with_as_many_ones(Word mask) {
  const Word ripple = mask + (mask & (~mask + 1));
  return ripple | ((mask ^ ripple) >> 2 >> lowest_bit(mask));
}

// The number of ways to choose k of n.
double binomial(Size n, Size k);

}  // namespace a2lh::indexing

// Bit tricks for baseline code. The files built for one instruction set must not include this.
#pragma once

#include "common/views.hpp"

#ifdef _MSC_VER
#include <intrin.h>
#endif

namespace a2lh {

// Index of the lowest set bit of a word that is not zero.
inline int lowest_bit(Word word) {
#ifdef _MSC_VER
  unsigned long index = 0;
  _BitScanForward64(&index, word);
  return static_cast<int>(index);
#else
  return __builtin_ctzll(word);
#endif
}

inline Word bit_at(const Word* words, Size index) {
  const auto i = static_cast<Word>(index);
  return (words[i / 64] >> (i % 64)) & 1U;
}

inline Size words_for(Size n_bits) { return ceil_div(n_bits, kWordBits); }

}  // namespace a2lh

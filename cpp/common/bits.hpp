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

// The baseline x86-64 has no instruction for this, so hot loops belong in the kernels.
inline int count_ones(Word x) {
  x -= (x >> 1) & 0x5555555555555555;
  x = (x & 0x3333333333333333) + ((x >> 2) & 0x3333333333333333);
  return static_cast<int>((((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56);
}

inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#elif defined(_M_X64)
  _mm_prefetch(static_cast<const char*>(address), _MM_HINT_T0);
#endif
}

// `count` bits from bit `first` on, where count is from 0 to 32.
inline Word bits_at(const Word* words, Size first, Size count) {
  if (count == 0) return 0;
  const auto i = static_cast<Word>(first);
  Word bits = words[i / 64] >> (i % 64);
  if (i % 64 + count > 64) bits |= words[i / 64 + 1] << (64 - i % 64);
  return bits & ((Word{1} << count) - 1);
}

inline Word bit_at(const Word* words, Size index) {
  const auto i = static_cast<Word>(index);
  return (words[i / 64] >> (i % 64)) & 1U;
}

inline Size words_for(Size n_bits) { return ceil_div(n_bits, kWordBits); }

}  // namespace a2lh

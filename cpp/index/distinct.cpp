#include "index/distinct.hpp"

#include <algorithm>

namespace a2lh::indexing {

// A hash table of numbers, with linear probing.
Distinct::Distinct(Codes codes, Workers& workers) : numbers(codes.rows) {
  constexpr Size kEmpty = -1;
  std::vector<Size> slots(1024, kEmpty);
  std::vector<Word> seen;  // The distinct codes, side by side, where they stay in cache.
  const auto slot_of = [&](const Word* code) -> Size& {
    Word hash = 0;
    for (Size w = 0; w < codes.cols; ++w) {
      hash = (hash ^ code[w] ^ (code[w] >> 32)) * 0x9E3779B97F4A7C15;
      hash ^= hash >> 32;
    }
    for (;; ++hash) {
      Size& slot = slots[hash & (slots.size() - 1)];
      if (slot == kEmpty || std::equal(code, code + codes.cols, &seen[slot * codes.cols]))
        return slot;
    }
  };
  for (Size row = 0; row < codes.rows; ++row) {
    if (row % 16384 == 0) workers.checkpoint();
    Size& slot = slot_of(codes[row]);
    if (slot != kEmpty) {
      numbers[row] = slot;
      continue;
    }
    numbers[row] = slot = static_cast<Size>(firsts.size());
    firsts.push_back(row);
    seen.insert(seen.end(), codes[row], codes[row + 1]);
    if (2 * firsts.size() > slots.size()) {
      slots.assign(4 * slots.size(), kEmpty);
      for (Size i = 0; i <= numbers[row]; ++i) slot_of(&seen[i * codes.cols]) = i;
    }
  }
}

}  // namespace a2lh::indexing

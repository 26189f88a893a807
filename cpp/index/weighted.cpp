#include "index/weighted.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/bits.hpp"

namespace a2lh::indexing {
namespace {

constexpr Size kCodesAtOnce = 1024;

float cost_of(const Word* code, const Word* other, Size n_words, const double* values) {
  double cost = 0;
  for (Size w = 0; w < n_words; ++w) {
    for (Word differing = code[w] ^ other[w]; differing != 0; differing &= differing - 1) {
      cost += std::abs(values[w * kWordBits + lowest_bit(differing)]);
    }
  }
  return static_cast<float>(cost);
}

}  // namespace

void rank_by_weights(const hamming::Database& database, const double* values, Hits&& shortlist,
                     Size k, float* costs, Size* positions) {
  // In order of position, codes that lie together are read together.
  std::vector<Size> candidates = std::move(shortlist);
  for (Size& candidate : candidates) candidate = position_of(candidate);
  std::sort(candidates.begin(), candidates.end());

  const auto n_candidates = static_cast<Size>(candidates.size());
  const Size n_words = words_for(database.n_bits);
  std::vector<Word> code(n_words);
  for (Size bit = 0; bit < database.n_bits; ++bit) {
    code[bit / kWordBits] |= static_cast<Word>(values[bit] > 0) << (bit % kWordBits);
  }
  std::vector<Word> buffer(std::min(kCodesAtOnce, n_candidates) * n_words);
  std::vector<std::pair<float, Size>> ranked;
  ranked.reserve(n_candidates);
  for (Size first = 0; first < n_candidates; first += kCodesAtOnce) {
    const Matrix<Word> codes{buffer.data(), std::min(kCodesAtOnce, n_candidates - first), n_words};
    hamming::read_codes(database, &candidates[first], codes);
    for (Size i = 0; i < codes.rows; ++i) {
      ranked.emplace_back(cost_of(code.data(), codes[i], n_words, values), candidates[first + i]);
    }
  }
  std::partial_sort(ranked.begin(), ranked.begin() + k, ranked.end());
  for (Size i = 0; i < k; ++i) {
    costs[i] = ranked[i].first;
    positions[i] = ranked[i].second;
  }
}

}  // namespace a2lh::indexing

#include "index/weighted.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "common/bits.hpp"

namespace a2lh::indexing {
namespace {

constexpr Size kCodesAtOnce = 1024;
constexpr Size kByteValues = 256;

// A stable counting sort, by a key below kByteValues.
template <class T, class Key>
void sort_by_byte(std::vector<T>& items, const Key& key) {
  Size next[kByteValues + 1] = {};
  for (const T& item : items) ++next[key(item) + 1];
  std::partial_sum(next, next + kByteValues, next);
  std::vector<T> sorted(items.size());
  for (const T& item : items) sorted[next[key(item)]++] = item;
  items.swap(sorted);
}

// Codes that lie together are read together.
void sort_by_word_of_planes(std::vector<Size>& positions, Size n_items) {
  for (int shift = 6; n_items >> shift != 0; shift += 8) {
    sort_by_byte(positions, [shift](Size position) { return position >> shift & 0xFF; });
  }
}

// What each value of each byte costs, in one word of the codes.
class WordCosts {
 public:
  WordCosts(const double* values, Size n_bits) {
    for (Size bit = 0; bit < kWordBits; ++bit) {
      const double weight = bit < n_bits ? std::abs(values[bit]) : 0;
      query_ |= static_cast<Word>(bit < n_bits && values[bit] > 0) << bit;
      double* table = tables_[bit / 8];
      const Size half = Size{1} << (bit % 8);
      table[0] = 0;
      for (Size low = 0; low < half; ++low) table[half + low] = table[low] + weight;
    }
  }

  [[nodiscard]] double of(Word word) const {
    const Word differing = word ^ query_;
    const auto of_byte = [&](int byte) { return tables_[byte][differing >> 8 * byte & 0xFF]; };
    const double low = (of_byte(0) + of_byte(1)) + (of_byte(2) + of_byte(3));
    const double high = (of_byte(4) + of_byte(5)) + (of_byte(6) + of_byte(7));
    return low + high;
  }

 private:
  Word query_ = 0;
  double tables_[8][kByteValues];
};

using Ranked = std::pair<float, Size>;

// Sorts at least the first k. A rough sort by counting leaves few comparisons, whose outcomes the
// CPU could not predict.
void sort_first(std::vector<Ranked>& ranked, Size k) {
  float least = ranked[0].first;
  float most = least;
  for (const Ranked& own : ranked) {
    least = std::min(least, own.first);
    most = std::max(most, own.first);
  }
  const float scale = static_cast<float>(kByteValues - 1) / (most - least);
  auto end = static_cast<Size>(ranked.size());
  if (std::isfinite(most) && std::isfinite(scale)) {
    const auto step_of = [&](Ranked own) { return static_cast<Size>((own.first - least) * scale); };
    sort_by_byte(ranked, step_of);
    const Size last = step_of(ranked[k - 1]);
    const auto is_later = [&](Ranked own) { return step_of(own) > last; };
    end = std::find_if(ranked.begin() + k, ranked.end(), is_later) - ranked.begin();
  }
  std::sort(ranked.begin(), ranked.begin() + end);
}

}  // namespace

void rank_by_weights(const hamming::Database& database, const double* values, Hits&& shortlist,
                     Size k, float* costs, Size* positions) {
  std::vector<Size> candidates = std::move(shortlist);
  for (Size& candidate : candidates) candidate = position_of(candidate);
  sort_by_word_of_planes(candidates, database.n_items);

  const auto n_candidates = static_cast<Size>(candidates.size());
  const Size n_words = words_for(database.n_bits);
  std::vector<Word> buffer(std::min(kCodesAtOnce, n_candidates) * n_words);
  std::vector<Ranked> ranked(n_candidates);
  for (Size first = 0; first < n_candidates; first += kCodesAtOnce) {
    const Matrix<Word> codes{buffer.data(), std::min(kCodesAtOnce, n_candidates - first), n_words};
    hamming::read_codes(database, &candidates[first], codes);
    double sums[kCodesAtOnce];
    std::fill_n(sums, codes.rows, 0.0);
    for (Size word = 0; word < n_words; ++word) {
      const WordCosts own(values + word * kWordBits, database.n_bits - word * kWordBits);
      for (Size i = 0; i < codes.rows; ++i) sums[i] += own.of(codes[i][word]);
    }
    for (Size i = 0; i < codes.rows; ++i) {
      ranked[first + i] = {static_cast<float>(sums[i]), candidates[first + i]};
    }
  }
  sort_first(ranked, k);
  for (Size i = 0; i < k; ++i) {
    costs[i] = ranked[i].first;
    positions[i] = ranked[i].second;
  }
}

}  // namespace a2lh::indexing

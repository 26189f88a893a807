#include "index/layout.hpp"

#include <cmath>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <tuple>
#include <utility>

namespace a2lh::indexing {
namespace {

constexpr Size kSampleRows = 1024;
constexpr double kLeastVariance = 0.02;  // A bit that varies less is left out of the keys.
constexpr double kEntriesPerVisit = 20;  // Reaching a bucket costs as much as reading this many.

// Each bit of a sample, as a vector over the sample's codes.
class BitColumns {
 public:
  BitColumns(Codes sample, Size n_bits)
      : n_rows_(std::min(sample.rows, kSampleRows)),
        n_words_(words_for(n_rows_)),
        words_(n_bits * n_words_),
        means_(n_bits) {
    for (Size i = 0; i < n_rows_; ++i) {
      const Word* code = sample[i * sample.rows / n_rows_];
      for (Size bit = 0; bit < n_bits; ++bit) {
        words_[bit * n_words_ + i / kWordBits] |= bit_at(code, bit) << (i % kWordBits);
      }
    }
    for (Size bit = 0; bit < n_bits; ++bit) means_[bit] = share_of_both(bit, bit);
  }

  [[nodiscard]] double variance(Size bit) const { return means_[bit] * (1 - means_[bit]); }

  [[nodiscard]] double squared_correlation(Size a, Size b) const {
    const double covariance = share_of_both(a, b) - means_[a] * means_[b];
    return covariance * covariance / (variance(a) * variance(b) + 1e-12);
  }

 private:
  [[nodiscard]] double share_of_both(Size a, Size b) const {
    Size count = 0;
    for (Size w = 0; w < n_words_; ++w) {
      count += count_ones(words_[a * n_words_ + w] & words_[b * n_words_ + w]);
    }
    return static_cast<double>(count) / static_cast<double>(n_rows_);
  }

  Size n_rows_;
  Size n_words_;
  std::vector<Word> words_;
  std::vector<double> means_;
};

// The lengths of the keys that make a search within an eighth of the useful bits cheapest.
std::vector<Size> choose_key_bits(Size n_useful, Size n_rows) {
  const auto rows = static_cast<double>(n_rows);
  // Short codes get buckets of a few rows, or the offsets would outweigh the codes.
  const Size one_row_each = std::lround(std::ceil(std::log2(rows)));
  const Size longest =
      std::clamp<Size>(one_row_each - (n_useful > kWordBits ? 1 : 2), 1, kMaxKeyBits);
  std::vector<Size> best;
  double least = std::numeric_limits<double>::infinity();
  for (Size m = 1; m <= std::min(kMaxTables, n_useful); ++m) {
    std::vector<Size> lengths(m);
    for (Size t = 0; t < m; ++t) lengths[t] = std::min((n_useful + m - 1 - t) / m, longest);
    double cost = 0;
    for (Size step = 0; step <= std::min(n_useful / 8, 2 * kMaxTables - 1); ++step) {
      const Size length = lengths[step % m];
      cost += binomial(length, step / m) *
              (kEntriesPerVisit + std::ldexp(rows, static_cast<int>(-length)));
      if (step / m > length) cost = least;
    }
    if (cost < least) std::tie(least, best) = std::pair(cost, lengths);
  }
  return best;
}

}  // namespace

double binomial(Size n, Size k) {
  double ways = 1;
  for (Size i = 0; i < k; ++i)
    ways = ways * static_cast<double>(n - i) / static_cast<double>(i + 1);
  return ways;
}

Layout::Layout(std::vector<Size> order, std::vector<Size> key_bits)
    : order_(std::move(order)), places_(order_.size(), -1), key_bits_(std::move(key_bits)) {
  bool valid = n_tables() >= 1 && n_tables() <= kMaxTables;
  for (Size j = 0; valid && j < n_bits(); ++j) {
    valid = order_[j] >= 0 && order_[j] < n_bits() && std::exchange(places_[order_[j]], j) < 0;
  }
  for (Size t = 0; valid && t < n_tables(); ++t) {
    valid = key_bits_[t] >= 1 && key_bits_[t] <= std::min(kMaxKeyBits, n_bits() - starts_.back());
    if (!valid) break;
    starts_.push_back(starts_.back() + key_bits_[t]);
    first_offsets_.push_back(first_offsets_.back() + (Size{1} << key_bits_[t]) + 1);
  }
  if (!valid) throw std::invalid_argument("the keys of its tables do not fit its codes");
}

// The bits are dealt out from the most balanced on, each to the key that it resembles least.
Layout Layout::choose(Codes sample, Size n_bits, Size n_rows) {
  const BitColumns columns(sample, n_bits);
  std::vector<Size> bits(n_bits);
  std::iota(bits.begin(), bits.end(), 0);
  std::stable_sort(bits.begin(), bits.end(),
                   [&](Size a, Size b) { return columns.variance(a) > columns.variance(b); });
  const Size n_useful = std::count_if(
      bits.begin(), bits.end(), [&](Size bit) { return columns.variance(bit) >= kLeastVariance; });
  std::vector<Size> lengths = choose_key_bits(std::max<Size>(n_useful, 1), n_rows);

  std::vector<std::vector<Size>> keys(lengths.size());
  const auto unused = bits.begin() + std::reduce(lengths.begin(), lengths.end());
  for (auto bit = bits.begin(); bit != unused; ++bit) {
    std::pair<double, std::size_t> best{std::numeric_limits<double>::infinity(), 0};
    for (std::size_t t = 0; t < keys.size(); ++t) {
      if (static_cast<Size>(keys[t].size()) == lengths[t]) continue;
      double burden = 0;
      for (const Size other : keys[t]) burden += 0.05 + columns.squared_correlation(*bit, other);
      best = std::min(best, {burden, t});
    }
    keys[best.second].push_back(*bit);
  }
  std::vector<Size> order;
  for (const auto& key : keys) order.insert(order.end(), key.begin(), key.end());
  order.insert(order.end(), unused, bits.end());
  return {std::move(order), std::move(lengths)};
}

Size Layout::signature_limit(Size step, Size bound) const {
  const Size own = step % n_tables();
  const Size n_flips = step / n_tables();
  const Size after = std::min<Size>(n_bits() - starts_[own + 1], 32);
  const Size end_before = own == 0 ? kWordBits : std::min(starts_[own], 32 - after);
  Size limit = bound - step;
  for (Size t = 0; t < n_tables() && starts_[t] < end_before; ++t)
    limit += n_flips + (t < own ? 1 : 0);
  for (Size t = own + 1; own > 0 && t < n_tables() && starts_[t] < starts_[own + 1] + after; ++t)
    limit += n_flips;
  return limit;
}

void Layout::reorder(const Word* code, Word* out) const {
  const Size n_words = words_for(n_bits());
  std::fill_n(out, n_words, 0);
  for (Size w = 0; w < n_words; ++w) {
    const Word padding = ~Word{0} >> std::max<Size>((w + 1) * kWordBits - n_bits(), 0);
    for (Word ones = code[w] & padding; ones != 0; ones &= ones - 1) {
      const auto place = static_cast<Word>(places_[w * kWordBits + lowest_bit(ones)]);
      out[place / 64] |= Word{1} << (place % 64);
    }
  }
}

}  // namespace a2lh::indexing

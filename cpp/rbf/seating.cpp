#include "rbf/seating.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <map>
#include <numeric>

namespace a2lh::rbf {
namespace {

constexpr Size kSmallProduct = 1 << 21;
constexpr Size kMostPadding = 480;

// Zeros of either sign add nothing, whether they are stored or not.
Word hash_term(float value, Size column) {
  const float size = std::fabs(value);
  std::uint32_t bits = 0;
  std::memcpy(&bits, &size, sizeof bits);
  return Word{bits} * static_cast<std::uint32_t>(column + 1);
}

}  // namespace

Seating::Seating(const Multiply& multiply) {
  constexpr Size kOutputs = 64;
  constexpr Size kDepth = 1024;
  std::vector<float> right(kOutputs * kDepth);
  for (Size i = 0; i < kOutputs * kDepth; ++i) right[i] = 1.0F / static_cast<float>(i % 997 + 3);
  const std::vector<float> same_rows(kTileMultiple * kDepth, 0.7F);
  std::vector<float> products(kTileMultiple * kOutputs);
  const Matrix<float> out{products.data(), kTileMultiple, kOutputs};
  multiply({same_rows.data(), kTileMultiple, kDepth}, {right.data(), kOutputs, kDepth}, out);

  Size period = 1;
  while (kTileMultiple % period != 0 || !std::equal(out[period], out[kTileMultiple], out[0])) {
    ++period;
  }
  if (period == 1) return;
  std::map<std::vector<float>, std::vector<Size>> places;
  for (Size i = 0; i < period; ++i) places[{out[i], out[i + 1]}].push_back(i);
  for (const auto& kind : places) kinds_.push_back(kind.second);
  tile_ = period;
}

template <class Hash>
std::vector<Size> Seating::assign(Size n_rows, const Hash& hash) const {
  std::vector<Size> seats(n_rows);
  std::iota(seats.begin(), seats.end(), 0);
  if (kinds_.empty()) return seats;
  std::vector<Size> taken(kinds_.size());
  for (Size i = 0; i < n_rows; ++i) {
    const Word kind = ((hash(i) * 0x9E3779B97F4A7C15) >> 32) * kinds_.size() >> 32;
    const auto in_tile = static_cast<Size>(kinds_[kind].size());
    const Size turn = taken[kind]++;
    seats[i] = turn / in_tile * tile_ + kinds_[kind][turn % in_tile];
  }
  return seats;
}

std::vector<Size> Seating::seats(Matrix<const float> rows) const {
  return assign(rows.rows, [&](Size i) {
    Word hash = 0;
    for (Size j = 0; j < rows.cols; ++j) hash += hash_term(rows[i][j], j);
    return hash;
  });
}

std::vector<Size> Seating::seats(Sparse rows) const {
  return assign(rows.rows, [&](Size i) {
    Word hash = 0;
    for (Size entry = rows.offsets[i]; entry < rows.offsets[i + 1]; ++entry) {
      hash += hash_term(rows.values[entry], rows.columns[entry]);
    }
    return hash;
  });
}

Size Seating::padded(Size n_rows, Matrix<const float> right) const {
  const Size large = std::min(ceil_div(kSmallProduct, right.rows * right.cols), kMostPadding);
  return ceil_div(std::max(n_rows, large), tile_) * tile_;
}

}  // namespace a2lh::rbf

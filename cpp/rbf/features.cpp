#include "rbf/features.hpp"

#include <algorithm>
#include <array>
#include <numeric>
#include <type_traits>
#include <vector>

#include "common/simd.hpp"
#include "rbf/gaussian.hpp"

namespace a2lh::rbf {
namespace {

using Dense = Matrix<const float>;

// Enough rows to repay the BLAS for packing the anchors, and few enough to stay in cache.
constexpr Size kBlockRows = 480;
// Sparse rows have no such product to repay, so their features can stay in a nearer cache.
constexpr Size kSparseBlockRows = 240;

GaussianPass active_gaussian() {
#ifdef A2LH_X86
  if (active_simd() == Simd::kAvx512) return avx512_gaussian();
  if (active_simd() == Simd::kAvx2) return avx2_gaussian();
#endif
  return baseline_gaussian();
}

float squared_norm(const float* values, Size count) {
  constexpr Size kLanes = 16;  // Independent sums, which vectorise.
  std::array<float, kLanes> sums{};
  Size i = 0;
  for (; i + kLanes <= count; i += kLanes) {
    for (Size j = 0; j < kLanes; ++j) sums[j] += values[i + j] * values[i + j];
  }
  float total = 0;
  for (; i < count; ++i) total += values[i] * values[i];
  for (const float sum : sums) total += sum;
  return total;
}

// Row i goes to out[seats[i]]. The other rows of `out` get some finite values.
void block_features(const FeatureMap& map, Dense rows, const Size* seats, Matrix<float> out) {
  std::vector<float> seated;
  const float* data = rows.data;
  if (out.rows > rows.rows || !std::is_sorted(seats, seats + rows.rows)) {
    seated.resize(out.rows * rows.cols);
    for (Size i = 0; i < rows.rows; ++i) {
      std::copy_n(rows[i], rows.cols, &seated[seats[i] * rows.cols]);
    }
    data = seated.data();
  }
  map.multiply({data, out.rows, rows.cols}, std::get<Dense>(map.anchors), out);
  const GaussianPass gaussian = active_gaussian();
  for (Size i = 0; i < rows.rows; ++i) {
    const float norm = squared_norm(rows[i], rows.cols);
    gaussian(out[seats[i]], map.n_anchors, norm, map.anchor_norms, map.gamma, map.mean);
  }
}

void block_features(const FeatureMap& map, Sparse rows, const Size* seats, Matrix<float> out) {
  const auto& by_feature = std::get<Sparse>(map.anchors);
  const GaussianPass gaussian = active_gaussian();
  for (Size i = 0; i < rows.rows; ++i) {
    float* products = out[seats[i]];
    std::fill_n(products, map.n_anchors, 0.0F);
    for (Size entry = rows.offsets[i]; entry < rows.offsets[i + 1]; ++entry) {
      const Size feature = rows.columns[entry];
      const float value = rows.values[entry];
      for (Size j = by_feature.offsets[feature]; j < by_feature.offsets[feature + 1]; ++j) {
        products[by_feature.columns[j]] += value * by_feature.values[j];
      }
    }
    const float norm = squared_norm(rows.values + rows.offsets[i], rows.count(i));
    gaussian(products, map.n_anchors, norm, map.anchor_norms, map.gamma, map.mean);
  }
}

// Calls emit(row, values) with each row's projection, before the bias.
template <class Input, class Emit>
void project_rows(const FeatureMap& map, Input all, Dense weights, const Emit& emit) {
  constexpr Size kStep = std::is_same_v<Input, Sparse> ? kSparseBlockRows : kBlockRows;
  std::vector<float> phi;
  std::vector<float> values;
  for (Size first = 0; first < all.rows; first += kStep) {
    const Input rows = all.slice(first, std::min(kStep, all.rows - first));
    const std::vector<Size> seats = map.seating.seats(rows);
    Size height = map.seating.padded(*std::max_element(seats.begin(), seats.end()) + 1, weights);
    if (const auto* anchors = std::get_if<Dense>(&map.anchors)) {
      height = map.seating.padded(height, *anchors);
    }
    // Later blocks may be a little higher, and should not move the buffer.
    if (first == 0) phi.reserve((height + height / 4) * map.n_anchors);
    phi.resize(height * map.n_anchors);
    values.resize(height * weights.rows);
    const Matrix<float> projected{values.data(), height, weights.rows};
    block_features(map, rows, seats.data(), {phi.data(), height, map.n_anchors});
    map.multiply({phi.data(), height, map.n_anchors}, weights, projected);
    for (Size i = 0; i < rows.rows; ++i) emit(first + i, projected[seats[i]]);
  }
}

template <class Emit>
void project_any(const FeatureMap& map, const Rows& rows, Dense weights, const Emit& emit) {
  std::visit([&](const auto& all) { project_rows(map, all, weights, emit); }, rows);
}

}  // namespace

void features(const FeatureMap& map, const Rows& rows, Matrix<float> out) {
  std::array<Size, kBlockRows> in_order{};
  std::iota(in_order.begin(), in_order.end(), 0);
  for (Size first = 0; first < out.rows; first += kBlockRows) {
    const Size count = std::min(kBlockRows, out.rows - first);
    const Matrix<float> block = out.slice(first, count);
    std::visit(
        [&](const auto& all) {
          block_features(map, all.slice(first, count), in_order.data(), block);
        },
        rows);
  }
}

void project(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<float> out) {
  project_any(map, rows, projection.weights, [&](Size row, const float* values) {
    for (Size bit = 0; bit < out.cols; ++bit) out[row][bit] = values[bit] + projection.bias[bit];
  });
}

void encode(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<Word> out) {
  const Size n_bits = projection.weights.rows;
  project_any(map, rows, projection.weights, [&](Size row, const float* values) {
    for (Size first = 0; first < n_bits; first += kWordBits) {
      Word word = 0;
      for (Size bit = first; bit < std::min(first + kWordBits, n_bits); ++bit) {
        word |= static_cast<Word>(values[bit] + projection.bias[bit] > 0) << (bit - first);
      }
      out[row][first / kWordBits] = word;
    }
  });
}

}  // namespace a2lh::rbf

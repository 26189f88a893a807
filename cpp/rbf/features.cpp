#include "rbf/features.hpp"

#include <algorithm>
#include <array>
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

// A BLAS adds in another order at the ragged edge of a matrix, and in a product that is small.
// Either would let a row's last digit, and so now and then a bit, depend on its batch. So blocks
// are padded to a multiple of every kernel's width, and past the size that counts as small.
constexpr Size kRowMultiple = 48;
constexpr Size kSmallProduct = 1 << 21;

Size padded_rows(Size n_rows, Dense right) {
  const Size large = std::min(ceil_div(kSmallProduct, right.rows * right.cols), kBlockRows);
  return ceil_div(std::max(n_rows, large), kRowMultiple) * kRowMultiple;
}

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

// `out` has at least as many rows as `rows`; the BLAS fills them all.
void block_features(const FeatureMap& map, Dense rows, Matrix<float> out) {
  std::vector<float> padded;
  const float* data = rows.data;
  if (out.rows > rows.rows) {
    padded.resize(out.rows * rows.cols);
    std::copy_n(rows.data, rows.rows * rows.cols, padded.data());
    data = padded.data();
  }
  map.multiply({data, out.rows, rows.cols}, std::get<Dense>(map.anchors), out);
  const GaussianPass gaussian = active_gaussian();
  for (Size i = 0; i < rows.rows; ++i) {
    const float norm = squared_norm(rows[i], rows.cols);
    gaussian(out[i], map.n_anchors, norm, map.anchor_norms, map.gamma, map.mean);
  }
}

void block_features(const FeatureMap& map, Sparse rows, Matrix<float> out) {
  const auto& by_feature = std::get<Sparse>(map.anchors);
  const GaussianPass gaussian = active_gaussian();
  for (Size i = 0; i < rows.rows; ++i) {
    float* products = out[i];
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
template <class Emit>
void project_rows(const FeatureMap& map, const Rows& rows, Dense weights, const Emit& emit) {
  const Size n_rows = std::visit([](const auto& all) { return all.rows; }, rows);
  const auto pad = [&](Size count) {
    const auto* anchors = std::get_if<Dense>(&map.anchors);
    return padded_rows(anchors != nullptr ? padded_rows(count, *anchors) : count, weights);
  };
  const Size step = std::holds_alternative<Sparse>(rows) ? kSparseBlockRows : kBlockRows;
  const Size capacity = pad(std::min(n_rows, step));
  std::vector<float> phi(capacity * map.n_anchors);
  std::vector<float> values(capacity * weights.rows);
  for (Size first = 0; first < n_rows; first += step) {
    const Size count = std::min(step, n_rows - first);
    const Matrix<float> block{phi.data(), pad(count), map.n_anchors};
    std::visit([&](const auto& all) { block_features(map, all.slice(first, count), block); }, rows);
    const Matrix<float> projected{values.data(), block.rows, weights.rows};
    map.multiply({block.data, block.rows, block.cols}, weights, projected);
    for (Size i = 0; i < count; ++i) emit(first + i, projected[i]);
  }
}

}  // namespace

void features(const FeatureMap& map, const Rows& rows, Matrix<float> out) {
  for (Size first = 0; first < out.rows; first += kBlockRows) {
    const Size count = std::min(kBlockRows, out.rows - first);
    const Matrix<float> block = out.slice(first, count);
    std::visit([&](const auto& all) { block_features(map, all.slice(first, count), block); }, rows);
  }
}

void project(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<float> out) {
  project_rows(map, rows, projection.weights, [&](Size row, const float* values) {
    for (Size bit = 0; bit < out.cols; ++bit) out[row][bit] = values[bit] + projection.bias[bit];
  });
}

void encode(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<Word> out) {
  const Size n_bits = projection.weights.rows;
  project_rows(map, rows, projection.weights, [&](Size row, const float* values) {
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

// phi(x)[i] = exp(-gamma * |t - anchor i|^2) - mean[i], for the scaled row t.
// Without anchors, phi(x) = t - mean.
#pragma once

#include <optional>
#include <variant>

#include "common/parallel.hpp"
#include "encoder/anchors.hpp"

namespace a2lh::encoder {

// The rows that are worked on together: a whole number of every kernel's tiles.
constexpr Size kBlockRows = 48;

using AnchorRows = std::variant<std::monostate, Matrix<const float>, Sparse>;

// It borrows the columns and arrays that it is given, and keeps the instruction set that was active
// then.
struct FeatureMap {
  FeatureMap(Scaling scaling, const Columns& columns, bool is_sparse, const AnchorRows& anchors,
             const float* mean, Size size, float gamma);

  // `out` has `size` columns.
  void features(const Rows& rows, Matrix<float> out, Workers& workers) const;

  [[nodiscard]] Gaussian gaussian(const AnchorNorms& norms) const {
    return {norms.steps.data(), norms.squared.data(), mean, size, gamma};
  }

  Kernel kernel;
  Scaling scaling;
  const Columns& columns;
  bool is_sparse;
  std::optional<DenseAnchors> dense;
  std::optional<SparseAnchors> sparse;
  const float* mean;
  Size size;
  float gamma;
};

// One thread's way from scaled rows to their features, a block at a time.
class FeatureBlock {
 public:
  // With `narrow`, dense rows are multiplied with those anchors instead of the map's own.
  FeatureBlock(const FeatureMap& map, const NarrowAnchors* narrow, Size capacity);

  // Where to write the next dense row, which then belongs to the block.
  float* next_row() { return scaled_.data() + n_rows_++ * map_.scaling.width; }
  void add(const SparseRow& row);

  // The features of the rows so far, with padding after each. The block then starts anew.
  Matrix<const float> finish();

 private:
  void finish_dense(Matrix<float> out);

  const FeatureMap& map_;
  const NarrowAnchors* narrow_;
  Size n_rows_ = 0;
  Size stride_;
  Buffer<float> scaled_;
  Buffer<std::int16_t> rounded_;
  Buffer<float> features_;
};

// Shares blocks of rows among threads. Each thread calls make_task(capacity) once, and then
// task(first, count) for each of its blocks. `cost` is about the multiplications for one row.
template <class MakeTask>
void for_each_block(Size n_rows, Size cost, Workers& workers, const MakeTask& make_task) {
  constexpr Size kCostOfAThread = Size{1} << 24;
  constexpr Size kTileRows = 6;
  if (n_rows == 0) return;
  const Size rows_for_a_thread = std::max(kCostOfAThread / cost, kTileRows);
  const Size n_threads = std::clamp<Size>(n_rows / rows_for_a_thread, 1, workers.size());
  const Size share = ceil_div(n_rows, n_threads * kTileRows) * kTileRows;
  const Size capacity = std::min({kBlockRows, share, n_rows});
  std::atomic<Size> next{0};
  workers.run(n_threads, [&](Size /*thread*/) {
    auto task = make_task(capacity);
    for (Size first = 0; (first = next.fetch_add(capacity)) < n_rows;) {
      workers.checkpoint();
      task(first, std::min(capacity, n_rows - first));
    }
  });
}

}  // namespace a2lh::encoder

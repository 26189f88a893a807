#include "encoder/anchors.hpp"

#include <numeric>

namespace a2lh::encoder {
namespace {

// The anchors' mean; or the origin, if a few outliers have pulled the mean far from the others.
std::vector<float> find_centre(const Kernel& kernel, Matrix<const float> anchors) {
  std::vector<float> centre(anchors.cols);
  std::vector<float> norms(anchors.rows);
  const float share = 1.0F / static_cast<float>(anchors.rows);
  for (Size i = 0; i < anchors.rows; ++i) {
    for (Size j = 0; j < anchors.cols; ++j) centre[j] += share * anchors[i][j];
    norms[i] = kernel.squared_norm(anchors[i], anchors.cols);
  }
  const float own = kernel.squared_norm(centre.data(), anchors.cols);
  const auto n_beyond =
      std::count_if(norms.begin(), norms.end(), [&](float n) { return n >= own; });
  if (2 * n_beyond < anchors.rows) centre.assign(anchors.cols, 0.0F);
  return centre;
}

}  // namespace

DenseAnchors::DenseAnchors(const Kernel& kernel, Matrix<const float> anchors)
    : rows(anchors), centre(find_centre(kernel, anchors)), panels(anchors.rows, anchors.cols) {
  std::vector<float> row(anchors.cols);
  for (Size i = 0; i < anchors.rows; ++i) {
    subtract_centre(anchors[i], row.data());
    norms.add({1.0F, kernel.squared_norm(row.data(), anchors.cols)});
    panels.set(i, row.data());
  }
}

void DenseAnchors::subtract_centre(const float* row, float* out) const {
  std::transform(centre.begin(), centre.end(), row, out, [](float c, float x) { return x - c; });
}

NarrowAnchors::NarrowAnchors(const Kernel& kernel, const DenseAnchors& anchors)
    : panels(anchors.rows.rows, anchors.rows.cols) {
  std::vector<float> row(anchors.rows.cols);
  std::vector<std::int16_t> rounded(panels.depth());
  for (Size i = 0; i < anchors.rows.rows; ++i) {
    anchors.subtract_centre(anchors.rows[i], row.data());
    norms.add(kernel.narrow(row.data(), anchors.rows.cols, rounded.data()));
    panels.set(i, rounded.data());
  }
}

SparseAnchors::SparseAnchors(const Kernel& kernel, Sparse anchors)
    : offsets(anchors.cols + 2), postings(anchors.offsets[anchors.rows]) {
  // A counting sort, whose cursors end as the offsets.
  for (Size entry = 0; entry < anchors.offsets[anchors.rows]; ++entry) {
    ++offsets[anchors.columns[entry] + 2];
  }
  std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
  for (Size i = 0; i < anchors.rows; ++i) {
    for (Size entry = anchors.offsets[i]; entry < anchors.offsets[i + 1]; ++entry) {
      postings[offsets[anchors.columns[entry] + 1]++] = {static_cast<std::uint32_t>(i),
                                                         anchors.values[entry]};
    }
    norms.add({1.0F, kernel.squared_norm(anchors.values + anchors.offsets[i], anchors.count(i))});
  }
}

Size SparseAnchors::count_postings(const SparseRow& row) const {
  Size count = 0;
  for (const Size column : row.columns) count += offsets[column + 1] - offsets[column];
  return count;
}

}  // namespace a2lh::encoder

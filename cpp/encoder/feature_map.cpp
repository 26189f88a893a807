#include "encoder/feature_map.hpp"

#include <array>

namespace a2lh::encoder {

FeatureMap::FeatureMap(Scaling scaling, const Columns& columns, bool is_sparse,
                       const AnchorRows& anchors, const float* mean, Size size, float gamma)
    : kernel(active_kernel()),
      scaling(scaling),
      columns(columns),
      is_sparse(is_sparse),
      mean(mean),
      size(size),
      gamma(gamma) {
  if (const auto* rows = std::get_if<Matrix<const float>>(&anchors)) dense.emplace(kernel, *rows);
  if (const auto* rows = std::get_if<Sparse>(&anchors)) sparse.emplace(kernel, *rows);
}

void FeatureMap::features(const Rows& rows, Matrix<float> out, Workers& workers) const {
  for_each_block(out.rows, size * (dense ? scaling.width : 16), workers, [&](Size capacity) {
    return [&, scaler = Scaler(kernel, scaling, columns),
            block = FeatureBlock(*this, nullptr, capacity)](Size first, Size count) mutable {
      for (Size row = first; row < first + count; ++row) {
        if (sparse) {
          block.add(scaler.sparse(rows, row));
        } else {
          scaler.dense(rows, row, block.next_row());
        }
      }
      const Matrix<const float> features = block.finish();
      for (Size i = 0; i < count; ++i) std::copy_n(features[i], size, out[first + i]);
    };
  });
}

FeatureBlock::FeatureBlock(const FeatureMap& map, const NarrowAnchors* narrow, Size capacity)
    : map_(map),
      narrow_(narrow),
      stride_(padded_columns(map.size)),
      scaled_(map.sparse ? 0 : capacity * map.scaling.width),
      rounded_(narrow != nullptr ? capacity * narrow->panels.depth() : 0),
      features_(capacity * stride_) {}

void FeatureBlock::add(const SparseRow& row) {
  const SparseAnchors& anchors = map_.sparse.value();
  float* products = features_.data() + n_rows_++ * stride_;
  std::fill_n(products, map_.size, 0.0F);
  anchors.for_each_term(row, [&](Size anchor, float term) { products[anchor] += term; });
  map_.kernel.gaussian(map_.gaussian(anchors.norms), {1.0F, row.squared_norm}, products);
}

Matrix<const float> FeatureBlock::finish() {
  const Matrix<float> out{features_.data(), n_rows_, stride_};
  if (!map_.sparse) finish_dense(out);
  n_rows_ = 0;
  return {out.data, out.rows, out.cols};
}

void FeatureBlock::finish_dense(Matrix<float> out) {
  const Kernel& kernel = map_.kernel;
  const Matrix<float> rows{scaled_.data(), out.rows, map_.scaling.width};
  if (!map_.dense) {
    for (Size i = 0; i < rows.rows; ++i) {
      for (Size j = 0; j < rows.cols; ++j) out[i][j] = rows[i][j] - map_.mean[j];
    }
    return;
  }
  for (Size i = 0; i < rows.rows; ++i) map_.dense->subtract_centre(rows[i], rows[i]);
  std::array<Rounded, kBlockRows> norms{};
  if (narrow_ != nullptr) {
    const Matrix<std::int16_t> rounded{rounded_.data(), rows.rows, narrow_->panels.depth()};
    for (Size i = 0; i < rows.rows; ++i) norms[i] = kernel.narrow(rows[i], rows.cols, rounded[i]);
    kernel.multiply_narrow(
        narrow_->panels.product(rounded.data, rows.rows, rounded.cols, out.data));
  } else {
    for (Size i = 0; i < rows.rows; ++i) norms[i] = {1.0F, kernel.squared_norm(rows[i], rows.cols)};
    kernel.multiply(map_.dense->panels.product(rows.data, rows.rows, rows.cols, out.data));
  }
  const Gaussian gaussian = map_.gaussian(narrow_ != nullptr ? narrow_->norms : map_.dense->norms);
  for (Size i = 0; i < rows.rows; ++i) kernel.gaussian(gaussian, norms[i], out[i]);
}

}  // namespace a2lh::encoder

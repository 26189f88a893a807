// The right side of a product, packed once in the order in which the kernels read it.
#pragma once

#include <algorithm>

#include "common/buffer.hpp"
#include "common/views.hpp"
#include "encoder/kernel.hpp"

namespace a2lh::encoder {

constexpr Size padded_columns(Size count) { return ceil_div(count, kPanelColumns) * kPanelColumns; }

template <class T>
class Panels {
 public:
  // The values that one multiplication consumes: a float, or a pair of 16-bit integers.
  static constexpr Size kStep = 4 / sizeof(T);

  Panels() = default;
  Panels(Size n_columns, Size depth)
      : n_columns_(padded_columns(n_columns)),
        depth_(ceil_div(depth, kStep) * kStep),
        values_(n_columns_ * depth_) {
    std::fill_n(values_.data(), n_columns_ * depth_, T{0});
  }

  // Packs a matrix that has one row for each column of the product.
  explicit Panels(Matrix<const T> columns) : Panels(columns.rows, columns.cols) {
    for (Size column = 0; column < columns.rows; ++column) set(column, columns[column]);
  }

  // Both sizes include the padding, which holds zeros.
  [[nodiscard]] Size n_columns() const { return n_columns_; }
  [[nodiscard]] Size depth() const { return depth_; }

  // Reads `depth()` values.
  void set(Size column, const T* values) {
    T* out = values_.data() + column / kPanelColumns * kPanelColumns * depth_ +
             column % kPanelColumns * kStep;
    for (Size d = 0; d < depth_; d += kStep) {
      for (Size i = 0; i < kStep; ++i) out[d * kPanelColumns + i] = values[d + i];
    }
  }

  // `out` has `n_columns()` columns.
  [[nodiscard]] Product<T> product(const T* rows, Size n_rows, Size row_stride, float* out) const {
    return {rows,   n_rows, row_stride, values_.data(), n_columns_ / kPanelColumns,
            depth_, out,    n_columns_};
  }

 private:
  Size n_columns_ = 0;
  Size depth_ = 0;
  Buffer<T> values_;
};

}  // namespace a2lh::encoder

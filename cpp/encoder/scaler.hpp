// From the caller's rows, however they are stored, to scaled float32 rows.
#pragma once

#include <stdexcept>
#include <utility>
#include <variant>
#include <vector>

#include "common/views.hpp"
#include "encoder/kernel.hpp"

namespace a2lh::encoder {

// Sparse rows may list their columns in any order, and a column's repeated entries add up.
using Rows = std::variant<Matrix<const float>, Matrix<const double>, SparseOf<double>>;

Size count_rows(const Rows& rows);

// A row holds NaN or infinity. The caller, who knows the rows' numbers, says where.
struct NotFinite : std::invalid_argument {
  NotFinite() : std::invalid_argument("a row holds NaN or infinity") {}
};

// A scaled sparse row, in order of column.
struct SparseRow {
  std::vector<Size> columns;
  std::vector<float> values;

  [[nodiscard]] Size size() const { return static_cast<Size>(columns.size()); }
};

// Scales rows for one thread. A row gives the same values whether it is stored densely or not.
class Scaler {
 public:
  // `shifted` lists the columns whose origin is not zero.
  Scaler(const Kernel& kernel, const Scaling& scaling, const std::vector<Size>& shifted)
      : kernel_(kernel), scaling_(scaling), shifted_(shifted) {}

  static std::vector<Size> shifted_columns(const Scaling& scaling);

  void dense(const Rows& rows, Size row, float* out);

  // The result is valid until the next call.
  const SparseRow& sparse(const Rows& rows, Size row);

 private:
  template <class T>
  void collect(Matrix<const T> rows, Size row);
  void collect(SparseOf<double> rows, Size row);
  void keep(Size column, double value);

  const Kernel& kernel_;
  const Scaling& scaling_;
  const std::vector<Size>& shifted_;
  std::vector<std::pair<Size, double>> entries_;
  std::vector<double> values_;
  std::vector<double> origins_;
  std::vector<double> scales_;
  SparseRow result_;
};

}  // namespace a2lh::encoder

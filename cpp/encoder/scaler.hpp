// From the caller's rows, however they are stored, to scaled float32 rows.
#pragma once

#include <stdexcept>
#include <utility>
#include <variant>
#include <vector>

#include "common/views.hpp"
#include "encoder/columns.hpp"
#include "encoder/kernel.hpp"

namespace a2lh::encoder {

// Sparse rows may list their columns in any order, and a column's repeated entries add up.
using Rows = std::variant<Matrix<const float>, Matrix<const double>, SparseOf<double>>;

Size count_rows(const Rows& rows);

// A row holds NaN or infinity. The caller, who knows the rows' numbers, says where.
struct NotFinite : std::invalid_argument {
  NotFinite() : std::invalid_argument("a row holds NaN or infinity") {}
};

// A scaled sparse row, in order of the caller's columns.
struct SparseRow {
  std::vector<Size> columns;  // As the scaling numbers them.
  std::vector<float> values;
  float squared_norm = 0;  // With the columns that the scaling does not know.

  [[nodiscard]] Size size() const { return static_cast<Size>(columns.size()); }
};

// Scales rows for one thread. A row gives the same values whether it is stored densely or not.
class Scaler {
 public:
  Scaler(const Kernel& kernel, const Scaling& scaling, const Columns& columns)
      : kernel_(kernel), scaling_(scaling), columns_(columns) {}

  // This needs a scaling that knows all the columns.
  void dense(const Rows& rows, Size row, float* out);

  // The result is valid until the next call.
  const SparseRow& sparse(const Rows& rows, Size row);

 private:
  template <class T>
  void collect(Matrix<const T> rows, Size row);
  void collect(SparseOf<double> rows, Size row);
  void keep_entries();
  void keep(Size entry, double value);
  void drop_unknown();

  const Kernel& kernel_;
  const Scaling& scaling_;
  const Columns& columns_;
  std::vector<std::pair<Size, double>> entries_;
  std::vector<double> values_;
  std::vector<double> origins_;
  std::vector<double> scales_;
  SparseRow result_;
};

}  // namespace a2lh::encoder

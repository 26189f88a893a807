#include "encoder/scaler.hpp"

#include <algorithm>

namespace a2lh::encoder {

Size count_rows(const Rows& rows) {
  return std::visit([](const auto& matrix) { return matrix.rows; }, rows);
}

std::vector<Size> Scaler::shifted_columns(const Scaling& scaling) {
  std::vector<Size> columns;
  for (Size column = 0; column < scaling.width; ++column) {
    if (scaling.origin[column] != 0) columns.push_back(column);
  }
  return columns;
}

void Scaler::dense(const Rows& rows, Size row, float* out) {
  bool finite = false;
  if (const auto* floats = std::get_if<Matrix<const float>>(&rows)) {
    finite = kernel_.scale_floats(scaling_, (*floats)[row], out);
  } else if (const auto* doubles = std::get_if<Matrix<const double>>(&rows)) {
    finite = kernel_.scale_doubles(scaling_, (*doubles)[row], out);
  } else {
    const auto& sparse = std::get<SparseOf<double>>(rows);
    values_.assign(scaling_.width, 0.0);
    for (Size entry = sparse.offsets[row]; entry < sparse.offsets[row + 1]; ++entry) {
      values_.at(sparse.columns[entry]) += sparse.values[entry];
    }
    finite = kernel_.scale_doubles(scaling_, values_.data(), out);
  }
  if (!finite) throw NotFinite();
}

const SparseRow& Scaler::sparse(const Rows& rows, Size row) {
  result_.columns.clear();
  values_.clear();
  origins_.clear();
  scales_.clear();
  std::visit([&](const auto& matrix) { collect(matrix, row); }, rows);
  result_.values.resize(values_.size());
  const Scaling kept{origins_.data(), scales_.data(), result_.size(), scaling_.root, scaling_.unit};
  if (!kernel_.scale_doubles(kept, values_.data(), result_.values.data())) throw NotFinite();
  return result_;
}

template <class T>
void Scaler::collect(Matrix<const T> rows, Size row) {
  const T* values = rows[row];
  const double* origin = scaling_.origin;
  for (Size column = 0; column < rows.cols; ++column) {
    if (values[column] != origin[column]) keep(column, values[column]);
  }
}

void Scaler::collect(SparseOf<double> rows, Size row) {
  entries_.clear();
  for (Size entry = rows.offsets[row]; entry < rows.offsets[row + 1]; ++entry) {
    entries_.emplace_back(rows.columns[entry], rows.values[entry]);
  }
  // Where the origin is not zero, an absent value differs from it too.
  for (const Size column : shifted_) entries_.emplace_back(column, 0.0);
  const auto by_column = [](const auto& a, const auto& b) { return a.first < b.first; };
  if (!std::is_sorted(entries_.begin(), entries_.end(), by_column)) {
    std::stable_sort(entries_.begin(), entries_.end(), by_column);
  }
  for (auto entry = entries_.begin(); entry != entries_.end();) {
    const Size column = entry->first;
    if (column < 0 || column >= scaling_.width)
      throw std::invalid_argument("a column is out of range");
    double sum = 0;
    for (; entry != entries_.end() && entry->first == column; ++entry) sum += entry->second;
    if (sum != scaling_.origin[column]) keep(column, sum);
  }
}

void Scaler::keep(Size column, double value) {
  result_.columns.push_back(column);
  values_.push_back(value);
  origins_.push_back(scaling_.origin[column]);
  scales_.push_back(scaling_.scale[column]);
}

}  // namespace a2lh::encoder

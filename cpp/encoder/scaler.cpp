#include "encoder/scaler.hpp"

#include <algorithm>

namespace a2lh::encoder {

Size count_rows(const Rows& rows) {
  return std::visit([](const auto& matrix) { return matrix.rows; }, rows);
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
  result_.squared_norm = kernel_.squared_norm(result_.values.data(), result_.size());
  if (!columns_.knows_all()) drop_unknown();
  return result_;
}

template <class T>
void Scaler::collect(Matrix<const T> rows, Size row) {
  const T* values = rows[row];
  if (columns_.knows_all()) {
    const double* origin = scaling_.origin;
    for (Size column = 0; column < rows.cols; ++column) {
      if (values[column] != origin[column]) keep(column, values[column]);
    }
    return;
  }
  entries_.clear();
  for (Size column = 0; column < rows.cols; ++column) {
    if (values[column] != 0) entries_.emplace_back(column, values[column]);
  }
  keep_entries();
}

void Scaler::collect(SparseOf<double> rows, Size row) {
  entries_.clear();
  for (Size entry = rows.offsets[row]; entry < rows.offsets[row + 1]; ++entry) {
    entries_.emplace_back(rows.columns[entry], rows.values[entry]);
  }
  keep_entries();
}

void Scaler::keep_entries() {
  // Where the origin is not zero, an absent value differs from it too.
  for (const Size column : columns_.shifted()) entries_.emplace_back(column, 0.0);
  const auto by_column = [](const auto& a, const auto& b) { return a.first < b.first; };
  if (!std::is_sorted(entries_.begin(), entries_.end(), by_column)) {
    std::stable_sort(entries_.begin(), entries_.end(), by_column);
  }
  for (auto next = entries_.begin(); next != entries_.end();) {
    const Size column = next->first;
    if (column < 0 || column >= columns_.width())
      throw std::invalid_argument("a column is out of range");
    double sum = 0;
    for (; next != entries_.end() && next->first == column; ++next) sum += next->second;
    const Size entry = columns_.entry_of(column);
    if (sum != (entry == Columns::kUnknown ? 0 : scaling_.origin[entry])) keep(entry, sum);
  }
}

void Scaler::keep(Size entry, double value) {
  const bool is_known = entry != Columns::kUnknown;
  result_.columns.push_back(entry);
  values_.push_back(value);
  origins_.push_back(is_known ? scaling_.origin[entry] : 0);
  scales_.push_back(is_known ? scaling_.scale[entry] : columns_.unknown_scale());
}

void Scaler::drop_unknown() {
  Size n_kept = 0;
  for (Size i = 0; i < result_.size(); ++i) {
    if (result_.columns[i] == Columns::kUnknown) continue;
    result_.columns[n_kept] = result_.columns[i];
    result_.values[n_kept] = result_.values[i];
    ++n_kept;
  }
  result_.columns.resize(n_kept);
  result_.values.resize(n_kept);
}

}  // namespace a2lh::encoder

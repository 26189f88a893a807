#include "bindings/arrays.hpp"

#include <algorithm>
#include <chrono>
#include <optional>
#include <thread>
#include <utility>

namespace a2lh::bindings {

void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <class T>
CsrOf<T>::CsrOf(py::handle matrix) {
  require(py::getattr(matrix, "format", py::none()).equal(py::str("csr")), "expected a CSR matrix");
  offsets_ = matrix.attr("indptr").cast<decltype(offsets_)>();
  columns_ = matrix.attr("indices").cast<decltype(columns_)>();
  values_ = matrix.attr("data").cast<decltype(values_)>();
  const auto shape = matrix.attr("shape").cast<std::pair<Size, Size>>();
  require(shape.first >= 0 && shape.second >= 0, "a sparse matrix has a negative size");
  view_ = {vector(offsets_, shape.first + 1), vector(columns_, values_.size()), values_.data(),
           shape.first, shape.second};

  const Size* end = view_.offsets + view_.rows + 1;
  require(view_.offsets[0] == 0 && std::is_sorted(view_.offsets, end) && end[-1] <= columns_.size(),
          "a sparse matrix has damaged row offsets");
  require(std::all_of(view_.columns, view_.columns + end[-1],
                      [&](Size column) { return column >= 0 && column < view_.cols; }),
          "a sparse matrix has a column index out of range");
}

template class CsrOf<float>;
template class CsrOf<double>;

void Released::check_signals() const {
  take_gil();
  std::optional<py::error_already_set> error;
  if (PyErr_CheckSignals() != 0) error.emplace();
  PyEval_SaveThread();
  if (error) throw py::error_already_set(*error);
}

void Released::take_gil() const noexcept {
  try {
    PyEval_RestoreThread(state_);
  } catch (...) {  // The interpreter is gone. Wait for the exit, as Python 3.14 itself does.
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

}  // namespace a2lh::bindings

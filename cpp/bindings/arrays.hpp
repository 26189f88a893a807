// From NumPy and SciPy objects to the kernels' views. The kernels trust their input, so every
// shape and index is checked here.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <memory>
#include <vector>

#include "common/parallel.hpp"
#include "common/views.hpp"

namespace a2lh::bindings {

namespace py = pybind11;

// An array of another layout, or of a type that converts without loss, is copied. So is one that
// is not aligned, as those are that Dask unpickles in place.
constexpr int kLayout = py::array::c_style | 0x0100;  // NPY_ARRAY_ALIGNED
template <class T>
using Array = py::array_t<T, kLayout>;

// Raises ValueError unless the condition holds.
void require(bool condition, const char* message);

template <class T>
const T* aligned_data(const Array<T>& array) {
  const void* data = array.py::array::data();
  require(reinterpret_cast<std::uintptr_t>(data) % alignof(T) == 0, "an array is not aligned");
  return static_cast<const T*>(data);
}

template <class T>
Matrix<const T> matrix(const Array<T>& array) {
  require(array.ndim() == 2, "expected a matrix");
  return {aligned_data(array), array.shape(0), array.shape(1)};
}

template <class T>
const T* vector(const Array<T>& array, Size size) {
  require(array.ndim() == 1 && array.size() == size, "a vector has the wrong length");
  return aligned_data(array);
}

// A new matrix for a kernel to fill.
template <class T>
struct Output {
  Output(Size rows, Size cols) : array({rows, cols}), view{array.mutable_data(), rows, cols} {}

  Array<T> array;
  Matrix<T> view;
};

// Hands a vector's memory to NumPy, without a copy.
template <class T>
Array<T> to_array(std::vector<T>&& values) {
  auto owned = std::make_unique<std::vector<T>>(std::move(values));
  const py::capsule owner(owned.get(), [](void* p) { delete static_cast<std::vector<T>*>(p); });
  const std::vector<T>* kept = owned.release();
  return Array<T>(static_cast<Size>(kept->size()), kept->data(), owner);
}

// A SciPy CSR matrix, with the arrays that keep its view alive.
template <class T>
class CsrOf {
 public:
  explicit CsrOf(py::handle matrix);
  [[nodiscard]] SparseOf<T> view() const { return view_; }

 private:
  Array<Size> offsets_;
  Array<Size> columns_;
  py::array_t<T, kLayout | py::array::forcecast> values_;
  SparseOf<T> view_;
};

using Csr = CsrOf<float>;

// Lets go of the GIL for its lifetime. Python ends a daemon thread that asks for the GIL during
// shutdown by unwinding its stack, which would abort the process from py::gil_scoped_release.
class Released {
 public:
  Released() : state_(PyEval_SaveThread()) {}
  Released(const Released&) = delete;
  Released& operator=(const Released&) = delete;
  ~Released() { take_gil(); }

  // Runs Python's signal handlers, and throws what they raise. For the thread that let go.
  void check_signals() const;

 private:
  void take_gil() const noexcept;

  PyThreadState* state_;
};

// A class whose objects point into arrays, and which only our own functions make. With pybind11's
// `__new__`, a method could run on raw memory, and pickle's oldest protocols would abort.
template <class T>
py::class_<T> sealed_class(py::module_& module, const char* name) {
  const py::custom_type_setup no_new(
      [](PyHeapTypeObject* type) { type->ht_type.tp_flags |= Py_TPFLAGS_DISALLOW_INSTANTIATION; });
  return py::class_<T>(module, name, py::is_final(), no_new).def("__reduce__", [](py::handle) {
    throw py::type_error("a kernel's state cannot be pickled");
  });
}

// Calls work(workers) without the GIL. Ctrl-C stops it.
template <class Work>
void run_released(Size n_threads, const Work& work) {
  const Released released;
  Workers workers(n_threads, [&] { released.check_signals(); });
  work(workers);
}

}  // namespace a2lh::bindings

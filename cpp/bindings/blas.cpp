#include "bindings/blas.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <string>

#include "bindings/arrays.hpp"

namespace a2lh::bindings {
namespace {

template <class Int>
rbf::Multiply wrap(void* pointer) {
  using Sgemm = void (*)(const char*, const char*, const Int*, const Int*, const Int*, const float*,
                         const float*, const Int*, const float*, const Int*, const float*, float*,
                         const Int*);
  return [sgemm = reinterpret_cast<Sgemm>(pointer)](Matrix<const float> a, Matrix<const float> b,
                                                    Matrix<float> c) {
    if (std::max({a.rows, a.cols, b.rows}) > std::numeric_limits<Int>::max()) {
      throw std::invalid_argument("a matrix is too wide for SciPy's BLAS");
    }
    // The BLAS is column-major, so it sees every matrix transposed: c^T = b a^T.
    const auto m = static_cast<Int>(b.rows);
    const auto n = static_cast<Int>(a.rows);
    const auto k = static_cast<Int>(a.cols);
    const float one = 1;
    const float zero = 0;
    sgemm("T", "N", &m, &n, &k, &one, b.data, &k, a.data, &k, &zero, c.data, &m);
  };
}

}  // namespace

rbf::Multiply scipy_multiply() {
  const py::module_ blas = py::module_::import("scipy.linalg.cython_blas");
  const auto capsule = blas.attr("__pyx_capi__")["sgemm"].cast<py::capsule>();

  // The capsule's name is the C signature. Its third argument tells the width of the integers.
  const std::string signature = capsule.name();
  const std::string prefix = "void (char *, char *, ";
  if (signature.rfind(prefix, 0) == 0) {
    const std::string type =
        signature.substr(prefix.size(), signature.find(" *", prefix.size()) - prefix.size());
    if (type == "int") return wrap<int>(capsule.get_pointer());
    if (type == "int64_t" || type == "npy_int64") return wrap<std::int64_t>(capsule.get_pointer());
    // A typedef hides the width, which SciPy's build settings then give.
    if (type.find("blas_int") != std::string::npos) {
      const py::object config = py::module_::import("scipy").attr("show_config")("dicts");
      const py::object wide = config["Build Dependencies"]["blas"]["cython blas ilp64"];
      return wide.cast<bool>() ? wrap<std::int64_t>(capsule.get_pointer())
                               : wrap<int>(capsule.get_pointer());
    }
  }
  throw py::import_error("SciPy's sgemm has an unknown signature: " + signature);
}

}  // namespace a2lh::bindings

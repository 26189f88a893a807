#include <memory>
#include <optional>
#include <utility>

#include "bindings/arrays.hpp"
#include "bindings/blas.hpp"
#include "bindings/topics.hpp"
#include "common/bits.hpp"
#include "rbf/features.hpp"

namespace a2lh::bindings {
namespace {

// A dense or a CSR matrix.
class AnyRows {
 public:
  explicit AnyRows(py::handle rows) {
    if (py::isinstance<py::array>(rows)) {
      dense_ = rows.cast<Array<float>>();
      view_ = matrix(dense_);
    } else {
      view_ = sparse_.emplace(rows).view();
    }
  }

  [[nodiscard]] const rbf::Rows& view() const { return view_; }
  [[nodiscard]] bool is_sparse() const { return sparse_.has_value(); }
  [[nodiscard]] Size rows() const {
    return std::visit([](const auto& rows) { return rows.rows; }, view_);
  }
  [[nodiscard]] Size cols() const {
    return std::visit([](const auto& rows) { return rows.cols; }, view_);
  }

 private:
  Array<float> dense_;
  std::optional<Csr> sparse_;
  rbf::Rows view_;
};

// An rbf::FeatureMap that keeps its arrays alive.
class Rbf {
 public:
  Rbf(py::handle anchors, Array<float> norms, Array<float> mean, float gamma)
      : anchors_(anchors), norms_(std::move(norms)), mean_(std::move(mean)) {
    require(anchors_.rows() > 0 && anchors_.cols() > 0, "the anchors are empty");
    const Size count = anchors_.is_sparse() ? anchors_.cols() : anchors_.rows();
    const rbf::Multiply multiply = scipy_multiply();
    map_ = {anchors_.view(), vector(norms_, count), vector(mean_, count), count, gamma,
            multiply,        rbf::Seating(multiply)};
  }

  [[nodiscard]] Array<float> features(py::handle input) const {
    const AnyRows rows = checked(input);
    const Output<float> out(rows.rows(), map_.n_anchors);
    run_released(1, [&](Workers&) { rbf::features(map_, rows.view(), out.view); });
    return out.array;
  }

  [[nodiscard]] Array<float> project(py::handle input, const Array<float>& weights,
                                     const Array<float>& bias) const {
    const AnyRows rows = checked(input);
    const rbf::Projection projection = checked(weights, bias);
    const Output<float> out(rows.rows(), projection.weights.rows);
    run_released(1, [&](Workers&) { rbf::project(map_, rows.view(), projection, out.view); });
    return out.array;
  }

  [[nodiscard]] Array<Word> encode(py::handle input, const Array<float>& weights,
                                   const Array<float>& bias) const {
    const AnyRows rows = checked(input);
    const rbf::Projection projection = checked(weights, bias);
    const Output<Word> out(rows.rows(), words_for(projection.weights.rows));
    run_released(1, [&](Workers&) { rbf::encode(map_, rows.view(), projection, out.view); });
    return out.array;
  }

 private:
  [[nodiscard]] AnyRows checked(py::handle input) const {
    AnyRows rows(input);
    require(rows.is_sparse() == anchors_.is_sparse(), "rows and anchors must be stored alike");
    require(rows.cols() == (anchors_.is_sparse() ? anchors_.rows() : anchors_.cols()),
            "the rows have the wrong width");
    return rows;
  }

  [[nodiscard]] rbf::Projection checked(const Array<float>& array, const Array<float>& bias) const {
    const Matrix<const float> weights = matrix(array);
    require(weights.rows > 0 && weights.cols == map_.n_anchors, "the weights have the wrong shape");
    return {weights, vector(bias, weights.rows)};
  }

  AnyRows anchors_;
  Array<float> norms_;
  Array<float> mean_;
  rbf::FeatureMap map_;
};

}  // namespace

void register_rbf(py::module_& module) {
  // With named arguments, pybind11 refuses None for self.
  sealed_class<Rbf>(module, "Rbf")
      .def_static("of",
                  [](py::handle anchors, Array<float> norms, Array<float> mean, float gamma) {
                    return std::make_unique<Rbf>(anchors, std::move(norms), std::move(mean), gamma);
                  })
      .def("features", &Rbf::features, py::arg("rows"))
      .def("project", &Rbf::project, py::arg("rows"), py::arg("weights"), py::arg("bias"))
      .def("encode", &Rbf::encode, py::arg("rows"), py::arg("weights"), py::arg("bias"));
}

}  // namespace a2lh::bindings

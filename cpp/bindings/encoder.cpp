#include <pybind11/stl.h>

#include <memory>
#include <optional>
#include <tuple>
#include <utility>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "common/bits.hpp"
#include "encoder/hash_function.hpp"

namespace a2lh::bindings {
namespace {

// A float32, float64 or CSR matrix, with the arrays that keep its view alive.
class AnyRows {
 public:
  AnyRows(py::handle rows, Size width) {
    if (py::isinstance<py::array_t<float>>(rows)) {
      view_ = matrix(floats_.emplace(rows.cast<Array<float>>()));
    } else if (py::isinstance<py::array>(rows)) {
      view_ = matrix(doubles_.emplace(rows.cast<Array<double>>()));
    } else {
      view_ = sparse_.emplace(rows).view();
    }
    require(std::visit([](const auto& view) { return view.cols; }, view_) == width,
            "the rows have the wrong width");
  }

  [[nodiscard]] const encoder::Rows& view() const { return view_; }
  [[nodiscard]] Size size() const { return encoder::count_rows(view_); }

 private:
  std::optional<Array<float>> floats_;
  std::optional<Array<double>> doubles_;
  std::optional<CsrOf<double>> sparse_;
  encoder::Rows view_;
};

// The columns that a scaling knows, the width of the rows, and the scale of the other columns.
using Known = std::optional<std::tuple<Array<Size>, Size, double>>;

// An encoder::Scaling that keeps its arrays alive. Its copies share their columns.
class Scaling {
 public:
  Scaling(Array<double> origin, Array<double> scale, bool root, bool unit, const Known& known)
      : origin_(std::move(origin)), scale_(std::move(scale)) {
    const Size size = origin_.size();
    require(size > 0, "a modality has no features");
    view_ = {vector(origin_, size), vector(scale_, size), size, root, unit};
    if (known) {
      const auto& [columns, width, unknown_scale] = *known;
      columns_ =
          std::make_shared<encoder::Columns>(view_, vector(columns, size), width, unknown_scale);
    } else {
      columns_ = std::make_shared<encoder::Columns>(view_);
    }
  }

  [[nodiscard]] const encoder::Scaling& view() const { return view_; }
  [[nodiscard]] const encoder::Columns& columns() const { return *columns_; }

  [[nodiscard]] Array<float> dense(py::handle input) const {
    require(columns_->knows_all(), "the scaled rows are sparse");
    const AnyRows rows(input, view_.width);
    const Output<float> out(rows.size(), view_.width);
    with_scaler([&](encoder::Scaler& scaler) {
      for (Size i = 0; i < rows.size(); ++i) scaler.dense(rows.view(), i, out.view[i]);
    });
    return out.array;
  }

  // The values, columns and offsets of a CSR matrix.
  [[nodiscard]] py::tuple sparse(py::handle input) const {
    const AnyRows rows(input, columns_->width());
    encoder::SparseRow all;
    std::vector<Size> offsets{0};
    with_scaler([&](encoder::Scaler& scaler) {
      for (Size i = 0; i < rows.size(); ++i) {
        const encoder::SparseRow& row = scaler.sparse(rows.view(), i);
        all.columns.insert(all.columns.end(), row.columns.begin(), row.columns.end());
        all.values.insert(all.values.end(), row.values.begin(), row.values.end());
        offsets.push_back(all.size());
      }
    });
    return py::make_tuple(to_array(std::move(all.values)), to_array(std::move(all.columns)),
                          to_array(std::move(offsets)));
  }

 private:
  template <class Work>
  void with_scaler(const Work& work) const {
    const Released released;
    const encoder::Kernel kernel = encoder::active_kernel();
    encoder::Scaler scaler(kernel, view_, *columns_);
    work(scaler);
  }

  Array<double> origin_;
  Array<double> scale_;
  encoder::Scaling view_{};
  std::shared_ptr<const encoder::Columns> columns_;
};

// An encoder::FeatureMap that keeps its arrays alive.
class FeatureMap {
 public:
  FeatureMap(Scaling scaling, bool is_sparse, py::handle anchors, Array<float> mean, float gamma)
      : scaling_(std::move(scaling)), mean_(std::move(mean)) {
    const Size size = mean_.size();
    const Size width = scaling_.view().width;
    const auto checked = [&](auto view) {
      require(view.rows == size && view.cols == width, "the anchors have the wrong shape");
      return view;
    };
    require(size > 0 && size < (Size{1} << 31), "the number of features is out of range");
    require(is_sparse || scaling_.columns().knows_all(), "dense features need all their columns");
    encoder::AnchorRows rows;
    if (anchors.is_none()) {
      require(size == width, "the mean has the wrong length");
    } else if (is_sparse) {
      rows = checked(sparse_.emplace(anchors).view());
    } else {
      rows = checked(matrix(dense_.emplace(anchors.cast<Array<float>>())));
    }
    const float* means = vector(mean_, size);
    const Released released;
    map_ = std::make_unique<encoder::FeatureMap>(scaling_.view(), scaling_.columns(), is_sparse,
                                                 rows, means, size, gamma);
  }

  [[nodiscard]] const encoder::FeatureMap& view() const { return *map_; }

  [[nodiscard]] Array<float> features(py::handle input) const {
    require(map_->sparse || map_->columns.knows_all(), "the features are sparse");
    const AnyRows rows(input, map_->columns.width());
    const Output<float> out(rows.size(), map_->size);
    run_released(1, [&](Workers& workers) { map_->features(rows.view(), out.view, workers); });
    return out.array;
  }

 private:
  Scaling scaling_;
  Array<float> mean_;
  std::optional<Array<float>> dense_;
  std::optional<Csr> sparse_;
  std::unique_ptr<encoder::FeatureMap> map_;
};

// An encoder::HashFunction that keeps its map and its arrays alive.
class HashFunction {
 public:
  HashFunction(py::object map, Array<float> weights, Array<float> bias)
      : owner_(std::move(map)), weights_(std::move(weights)), bias_(std::move(bias)) {
    const encoder::FeatureMap& features = owner_.cast<const FeatureMap&>().view();
    const Matrix<const float> rows = matrix(weights_);
    require(rows.rows > 0 && rows.cols == features.size, "the weights have the wrong shape");
    const float* biases = vector(bias_, rows.rows);
    width_ = features.columns.width();
    const Released released;
    function_ = std::make_unique<encoder::HashFunction>(features, rows, biases);
  }

  [[nodiscard]] bool is_narrow() const { return function_->is_narrow(); }

  [[nodiscard]] Array<float> project(py::handle input, Size n_threads) const {
    const AnyRows rows(input, width_);
    const Output<float> out(rows.size(), function_->n_bits());
    run_released(n_threads,
                 [&](Workers& workers) { function_->project(rows.view(), out.view, workers); });
    return out.array;
  }

  [[nodiscard]] Array<Word> encode(py::handle input, Size n_threads) const {
    const AnyRows rows(input, width_);
    const Output<Word> out(rows.size(), words_for(function_->n_bits()));
    run_released(n_threads,
                 [&](Workers& workers) { function_->encode(rows.view(), out.view, workers); });
    return out.array;
  }

 private:
  py::object owner_;
  Array<float> weights_;
  Array<float> bias_;
  Size width_ = 0;
  std::unique_ptr<encoder::HashFunction> function_;
};

}  // namespace

void register_encoder(py::module_& module) {
  // With named arguments, pybind11 refuses None for self.
  sealed_class<Scaling>(module, "Scaling")
      .def_static(
          "of",
          [](Array<double> origin, Array<double> scale, bool root, bool unit, const Known& known) {
            return Scaling(std::move(origin), std::move(scale), root, unit, known);
          })
      .def("dense", &Scaling::dense, py::arg("rows"))
      .def("sparse", &Scaling::sparse, py::arg("rows"));
  sealed_class<FeatureMap>(module, "FeatureMap")
      .def_static("of",
                  [](const Scaling& scaling, bool is_sparse, py::handle anchors, Array<float> mean,
                     float gamma) {
                    return std::make_unique<FeatureMap>(scaling, is_sparse, anchors,
                                                        std::move(mean), gamma);
                  })
      .def("features", &FeatureMap::features, py::arg("rows"));
  sealed_class<HashFunction>(module, "HashFunction")
      .def_static("of",
                  [](py::object map, Array<float> weights, Array<float> bias) {
                    return std::make_unique<HashFunction>(std::move(map), std::move(weights),
                                                          std::move(bias));
                  })
      .def_property_readonly("is_narrow", [](const HashFunction& self) { return self.is_narrow(); })
      .def("project", &HashFunction::project, py::arg("rows"), py::arg("n_threads"))
      .def("encode", &HashFunction::encode, py::arg("rows"), py::arg("n_threads"));
}

}  // namespace a2lh::bindings

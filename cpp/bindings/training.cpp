#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "training/similarity.hpp"
#include "training/smooth_precision.hpp"
#include "training/sparse_gram.hpp"

namespace a2lh::bindings {
namespace {

Array<double> reduce(py::handle label_matrix, const Array<double>& array) {
  const Csr labels(label_matrix);
  const Matrix<const double> x = matrix(array);
  require(x.rows == labels.view().rows, "expected one row per item");
  const Output<double> out(labels.view().cols + 1, x.cols);
  run_released(1, [&](Workers&) { similarity::reduce(labels.view(), x, out.view); });
  return out.array;
}

Array<double> expand(py::handle label_matrix, const Array<double>& array) {
  const Csr labels(label_matrix);
  const Matrix<const double> y = matrix(array);
  require(y.rows == labels.view().cols + 1, "expected one row a class, and one more");
  const Output<double> out(labels.view().rows, y.cols);
  run_released(1, [&](Workers&) { similarity::expand(labels.view(), y, out.view); });
  return out.array;
}

double squared_norm(py::handle label_matrix) {
  const Csr labels(label_matrix);
  const Csr members(label_matrix.attr("T").attr("tocsr")());
  const Released released;
  return similarity::squared_norm(labels.view(), members.view());
}

double loss(const Array<double>& p_gram, const Array<double>& p_reduced,
            const Array<double>& q_gram, const Array<double>& q_reduced, double squared_norm) {
  const similarity::Side p{matrix(p_gram), matrix(p_reduced)};
  const similarity::Side q{matrix(q_gram), matrix(q_reduced)};
  const Size k = p.gram.rows;
  for (const similarity::Side& side : {p, q}) {
    require(side.gram.rows == k && side.gram.cols == k && side.reduced.cols == k &&
                side.reduced.rows == p.reduced.rows && side.reduced.rows > 0,
            "the two sides differ in shape");
  }
  return similarity::loss(p, q, squared_norm);
}

py::tuple smooth_precision(const Array<float>& similarity_array, const Array<bool>& relevant_array,
                           int n_bins) {
  const Matrix<const float> similarities = matrix(similarity_array);
  const Matrix<const bool> relevant = matrix(relevant_array);
  require(similarities.rows == relevant.rows && similarities.cols == relevant.cols,
          "the matrices differ in shape");
  require(n_bins >= 1 && n_bins <= 1024, "n_bins is out of range");
  const Output<float> gradient(similarities.rows, similarities.cols);
  double total = 0;
  run_released(1, [&](Workers&) {
    total = training::smooth_precision(similarities, relevant, n_bins, gradient.view);
  });
  return py::make_tuple(total, gradient.array);
}

Array<float> gram_product(py::handle row_matrix, const Array<float>& array) {
  const Csr rows(row_matrix);
  const Matrix<const float> right = matrix(array);
  require(right.rows == rows.view().cols && right.cols == training::kGramColumns,
          "the right side has the wrong shape");
  const Output<float> out(right.rows, right.cols);
  run_released(1, [&](Workers&) { training::gram_product(rows.view(), right, out.view); });
  return out.array;
}

}  // namespace

void register_training(py::module_& module) {
  module.def("similarity_reduce", reduce);
  module.def("similarity_expand", expand);
  module.def("similarity_squared_norm", squared_norm);
  module.def("similarity_loss", loss);
  module.def("smooth_precision", smooth_precision);
  module.attr("GRAM_COLUMNS") = training::kGramColumns;
  module.def("gram_product", gram_product);
}

}  // namespace a2lh::bindings

#include <pybind11/stl.h>

#include <algorithm>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "metrics/ranking.hpp"

namespace a2lh::bindings {
namespace {

py::tuple score_ranking(const Array<Word>& queries, const Array<Word>& database,
                        py::handle query_label_matrix, py::handle member_matrix,
                        const std::vector<Size>& cutoffs, bool average_ties, Size n_threads) {
  const Csr query_labels(query_label_matrix);
  const Csr members(member_matrix);
  const metrics::Task task{matrix(queries),
                           matrix(database),
                           query_labels.view(),
                           members.view(),
                           cutoffs,
                           average_ties ? metrics::Ties::kAverage : metrics::Ties::kDatabaseOrder};
  require(task.queries.cols == task.database.cols, "the codes differ in width");
  require(task.query_labels.rows == task.queries.rows && task.members.cols == task.database.rows &&
              task.query_labels.cols == task.members.rows,
          "the labels do not match the codes");
  require(!cutoffs.empty() && std::is_sorted(cutoffs.begin(), cutoffs.end()) &&
              cutoffs.front() >= 1 && cutoffs.back() <= task.database.rows,
          "the cutoffs must rise, from 1 to the size of the database");

  const auto n_cutoffs = static_cast<Size>(cutoffs.size());
  const Size n_radii = task.database.cols * kWordBits + 1;
  const Output<double> average_precision(task.queries.rows, n_cutoffs);
  const Output<double> precision(task.queries.rows, n_cutoffs);
  const Output<double> radius_precision(task.queries.rows, n_radii);
  const Output<double> radius_recall(task.queries.rows, n_radii);
  const metrics::Scores out{average_precision.view, precision.view, radius_precision.view,
                            radius_recall.view};
  run_released(n_threads, [&](Workers& workers) { metrics::score(task, out, workers); });
  return py::make_tuple(average_precision.array, precision.array, radius_precision.array,
                        radius_recall.array);
}

}  // namespace

void register_metrics(py::module_& module) { module.def("score_ranking", score_ranking); }

}  // namespace a2lh::bindings

#include <pybind11/stl.h>

#include <algorithm>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "metrics/first_hits.hpp"
#include "metrics/ranking.hpp"

namespace a2lh::bindings {
namespace {

metrics::Task checked_task(const Array<Word>& queries, const Array<Word>& database,
                           const Csr& query_labels, const Csr& members,
                           const std::vector<Size>& cutoffs, bool average_ties) {
  metrics::Task task{matrix(queries),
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
  return task;
}

py::tuple score_ranking(const Array<Word>& queries, const Array<Word>& database,
                        py::handle query_label_matrix, py::handle member_matrix,
                        const std::vector<Size>& cutoffs, bool average_ties, Size n_threads) {
  const Csr query_labels(query_label_matrix);
  const Csr members(member_matrix);
  const metrics::Task task =
      checked_task(queries, database, query_labels, members, cutoffs, average_ties);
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

Array<double> ndcg(const Array<Word>& queries, const Array<Word>& database,
                   py::handle query_label_matrix, py::handle member_matrix,
                   const std::vector<Size>& cutoffs, bool average_ties, Size n_threads) {
  const Csr query_labels(query_label_matrix);
  const Csr members(member_matrix);
  const metrics::Task task =
      checked_task(queries, database, query_labels, members, cutoffs, average_ties);
  const Output<double> out(task.queries.rows, static_cast<Size>(cutoffs.size()));
  run_released(n_threads, [&](Workers& workers) {
    std::vector<Size> label_counts(task.database.rows);
    for (Size j = 0; j < task.members.offsets[task.members.rows]; ++j)
      ++label_counts[task.members.columns[j]];
    metrics::ndcg(task, label_counts.data(), out.view, workers);
  });
  return out.array;
}

Array<Size> rank_pairs(const Array<Word>& query_array, const Array<Word>& database_array,
                       const Array<Size>& pair_array, Size n_threads) {
  const Codes queries = matrix(query_array);
  const Codes database = matrix(database_array);
  require(queries.cols == database.cols, "the codes differ in width");
  const Size* pairs = vector(pair_array, queries.rows);
  require(std::all_of(pairs, pairs + queries.rows,
                      [&](Size row) { return row >= 0 && row < database.rows; }),
          "pairs must hold rows of the database");
  const Output<Size> out(queries.rows, 3);
  run_released(n_threads, [&](Workers& workers) {
    metrics::rank_pairs(queries, database, pairs, out.view, workers);
  });
  return out.array;
}

}  // namespace

void register_metrics(py::module_& module) {
  module.def("score_ranking", score_ranking);
  module.def("ndcg", ndcg);
  module.def("rank_pairs", rank_pairs);
}

}  // namespace a2lh::bindings

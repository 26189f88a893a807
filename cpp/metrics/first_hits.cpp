#include "metrics/first_hits.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#include "hamming/kernel.hpp"

namespace a2lh::metrics {
namespace {

// Calls visit(query, distances) for every query, with a visitor from make_visitor() per thread.
template <class MakeVisitor>
void for_each_query(Codes queries, Codes database, Workers& workers,
                    const MakeVisitor& make_visitor) {
  const Size n_parts = std::min(workers.size(), queries.rows);
  workers.run(n_parts, [&](Size part) {
    std::vector<std::int32_t> distances(database.rows);
    auto visit = make_visitor();
    for (Size q = part; q < queries.rows; q += n_parts) {
      workers.checkpoint();
      hamming::active_kernel().distances(queries[q], database.data, database.rows, database.cols,
                                         distances.data());
      visit(q, distances);
    }
  });
}

void find_gains(const Task& task, Size query, const Size* label_counts, std::vector<float>& gains) {
  const Sparse labels = task.query_labels;
  const Sparse members = task.members;
  gains.assign(task.database.rows, 0.0F);
  for (Size entry = labels.offsets[query]; entry < labels.offsets[query + 1]; ++entry) {
    const Size label = labels.columns[entry];
    for (Size j = members.offsets[label]; j < members.offsets[label + 1]; ++j) {
      gains[members.columns[j]] += 1;
    }
  }
  for (Size i = 0; i < task.database.rows; ++i) {
    gains[i] /=
        std::max(static_cast<float>(labels.count(query) + label_counts[i]) - gains[i], 1.0F);
  }
}

// The gain at each of the first ranks. With averaged ties, it is the mean gain of the rank's tie.
void rank_gains(const Task& task, const std::vector<std::int32_t>& distances,
                const std::vector<float>& gains, std::vector<double>& ranked) {
  const auto depth = static_cast<Size>(ranked.size());
  std::vector<Size> starts(task.database.cols * kWordBits + 2);
  std::vector<double> sums(starts.size());
  for (std::size_t i = 0; i < gains.size(); ++i) {
    ++starts[distances[i] + 1];
    sums[distances[i]] += gains[i];
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  if (task.ties == Ties::kDatabaseOrder) {
    for (std::size_t i = 0; i < gains.size(); ++i) {
      if (const Size rank = starts[distances[i]]++; rank < depth) ranked[rank] = gains[i];
    }
    return;
  }
  for (std::size_t d = 0; starts[d] < depth; ++d) {
    for (Size rank = starts[d]; rank < std::min(starts[d + 1], depth); ++rank) {
      ranked[rank] = sums[d] / static_cast<double>(starts[d + 1] - starts[d]);
    }
  }
}

}  // namespace

void ndcg(const Task& task, const Size* label_counts, Matrix<double> out, Workers& workers) {
  const Size depth = task.cutoffs.back();
  std::vector<double> discounts(depth);
  for (Size rank = 0; rank < depth; ++rank) discounts[rank] = 1 / std::log2(rank + 2);
  for_each_query(task.queries, task.database, workers, [&] {
    return [&, gains = std::vector<float>(), ranked = std::vector<double>(depth)](
               Size query, const std::vector<std::int32_t>& distances) mutable {
      find_gains(task, query, label_counts, gains);
      rank_gains(task, distances, gains, ranked);
      std::partial_sort(gains.begin(), gains.begin() + depth, gains.end(), std::greater<>());
      for (Size i = 0; i < out.cols; ++i) {
        const auto end = discounts.begin() + task.cutoffs[i];
        const double best = std::inner_product(discounts.begin(), end, gains.begin(), 0.0);
        const double found = std::inner_product(discounts.begin(), end, ranked.begin(), 0.0);
        out[query][i] = best > 0 ? found / best : 0;
      }
    };
  });
}

void rank_pairs(Codes queries, Codes database, const Size* pairs, Matrix<Size> out,
                Workers& workers) {
  for_each_query(queries, database, workers, [&] {
    return [&](Size query, const std::vector<std::int32_t>& distances) {
      const auto own = distances.begin() + pairs[query];
      const auto is_nearer = [limit = *own](std::int32_t distance) { return distance < limit; };
      out[query][0] = std::count_if(distances.begin(), distances.end(), is_nearer);
      out[query][2] = std::count(distances.begin(), own, *own);
      out[query][1] = out[query][2] + std::count(own + 1, distances.end(), *own);
    };
  });
}

}  // namespace a2lh::metrics

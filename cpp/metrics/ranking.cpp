#include "metrics/ranking.hpp"

#include <algorithm>

#include "hamming/kernel.hpp"

namespace a2lh::metrics {
namespace {

double ratio(double a, double b) { return b > 0 ? a / b : 0.0; }

// Doubles hold counts exactly, and every use of them here is a ratio.
struct Tally {
  double items = 0;
  double relevant = 0;
};

// harmonic[i] = 1 + 1/2 + ... + 1/i
std::vector<double> harmonic_numbers(Size count) {
  std::vector<double> harmonic(count + 1);
  for (Size i = 1; i <= count; ++i) harmonic[i] = harmonic[i - 1] + 1.0 / static_cast<double>(i);
  return harmonic;
}

// The ranking of one query at a time, with the buffers that it reuses.
class Ranking {
 public:
  Ranking(const Task& task, const std::vector<double>& harmonic)
      : task_(task),
        harmonic_(harmonic),
        distances_(task.database.rows),
        relevant_(task.database.rows),
        at_(task.database.cols * kWordBits + 1),
        before_(at_.size() + 1) {}

  void rank(Size query) {
    const Codes database = task_.database;
    hamming::active_kernel().distances(task_.queries[query], database.data, database.rows,
                                       database.cols, distances_.data());
    mark_relevant(query);
    std::vector<Size> counts(2 * at_.size());
    for (Size i = 0; i < database.rows; ++i) ++counts[2 * distances_[i] + relevant_[i]];
    for (std::size_t d = 0; d < at_.size(); ++d) {
      const auto relevant = static_cast<double>(counts[2 * d + 1]);
      at_[d] = {static_cast<double>(counts[2 * d]) + relevant, relevant};
      before_[d + 1] = {before_[d].items + at_[d].items, before_[d].relevant + relevant};
    }
  }

  void by_radius(double* precision, double* recall) const {
    for (std::size_t d = 0; d < at_.size(); ++d) {
      const Tally within = before_[d + 1];
      precision[d] = within.items > 0 ? within.relevant / within.items : -1;
      recall[d] = ratio(before_[d + 1].relevant, before_.back().relevant);
    }
  }

  void averaged_over_ties(double* average_precision, double* precision) const {
    std::size_t d = 0;
    double sum = 0;
    for (const Size cutoff : task_.cutoffs) {
      const auto n = static_cast<double>(cutoff);
      for (; before_[d + 1].items < n; ++d) sum += expected_sum(before_[d], at_[d]);
      const double taken = n - before_[d].items;
      *precision++ = (before_[d].relevant + taken * at_[d].relevant / at_[d].items) / n;
      *average_precision++ = expected_average(sum, before_[d], at_[d], taken);
    }
  }

  void in_database_order(double* average_precision, double* precision) const {
    const std::vector<Size>& cutoffs = task_.cutoffs;
    std::vector<Tally> seen = before_;
    // What each stretch between two cutoffs adds. Ranks at one distance only rise.
    std::vector<std::size_t> stretch(at_.size());
    std::vector<double> sums(cutoffs.size() + 1);
    std::vector<double> found(cutoffs.size() + 1);
    for (Size i = 0; i < task_.database.rows; ++i) {
      const double relevant = relevant_[i];
      Tally& tally = seen[distances_[i]];
      tally = {tally.items + 1, tally.relevant + relevant};
      std::size_t& s = stretch[distances_[i]];
      while (s < cutoffs.size() && static_cast<double>(cutoffs[s]) < tally.items) ++s;
      sums[s] += relevant * tally.relevant / tally.items;
      found[s] += relevant;
    }
    for (std::size_t s = 0; s < cutoffs.size(); ++s) {
      average_precision[s] = ratio(sums[s], found[s]);
      precision[s] = found[s] / static_cast<double>(cutoffs[s]);
      sums[s + 1] += sums[s];
      found[s + 1] += found[s];
    }
  }

 private:
  void mark_relevant(Size query) {
    std::fill(relevant_.begin(), relevant_.end(), std::uint8_t{0});
    // Local copies: a store through a byte pointer would force the members to be read again.
    std::uint8_t* relevant = relevant_.data();
    const Sparse labels = task_.query_labels;
    const Sparse members = task_.members;
    for (Size entry = labels.offsets[query]; entry < labels.offsets[query + 1]; ++entry) {
      const Size label = labels.columns[entry];
      const Size end = members.offsets[label + 1];
      for (Size j = members.offsets[label]; j < end; ++j) relevant[members.columns[j]] = 1;
    }
  }

  // The expected sum of the precisions at the relevant items of a tie. Its j-th place is relevant
  // with chance r / n, and then has (j - 1)(r - 1) / (n - 1) relevant places before it.
  [[nodiscard]] double expected_sum(Tally before, Tally tie) const {
    if (tie.relevant == 0) return 0;
    const double slope = ratio(tie.relevant - 1, tie.items - 1);
    const double reciprocals = harmonic_[static_cast<Size>(before.items + tie.items)] -
                               harmonic_[static_cast<Size>(before.items)];
    const double intercept = before.relevant + 1 - slope * (before.items + 1);
    return tie.relevant / tie.items * (intercept * reciprocals + slope * tie.items);
  }

  // Average precision where a cutoff takes part of a tie. The relevant items taken, by which it
  // is divided, are hypergeometric; their chances are walked outwards from the likeliest count.
  [[nodiscard]] double expected_average(double sum, Tally before, Tally tie, double taken) const {
    const double others = tie.items - tie.relevant;
    const auto odds = [&](double x) {  // P(x + 1) / P(x)
      return (tie.relevant - x) * (taken - x) / ((x + 1) * (others - taken + x + 1));
    };
    double total = 0;
    double mass = 0;
    const auto add = [&](double x, double chance) {
      total += chance * ratio(sum + expected_sum(before, {taken, x}), before.relevant + x);
      mass += chance;
    };
    constexpr double kNegligible = 1e-17;
    const double lowest = std::max(0.0, taken - others);
    const auto likeliest = static_cast<Size>((taken + 1) * (tie.relevant + 1) / (tie.items + 2));
    double chance = 1;
    for (Size count = likeliest; chance > kNegligible; ++count) {
      add(static_cast<double>(count), chance);
      chance *= odds(static_cast<double>(count));
    }
    chance = 1;
    for (Size count = likeliest - 1; count >= static_cast<Size>(lowest) && chance > kNegligible;
         --count) {
      chance /= odds(static_cast<double>(count));
      add(static_cast<double>(count), chance);
    }
    return total / mass;
  }

  const Task& task_;
  const std::vector<double>& harmonic_;
  std::vector<std::int32_t> distances_;
  std::vector<std::uint8_t> relevant_;
  std::vector<Tally> at_;      // At each distance.
  std::vector<Tally> before_;  // Below each distance.
};

}  // namespace

void score(const Task& task, const Scores& out, Workers& workers) {
  const std::vector<double> harmonic = harmonic_numbers(task.database.rows);
  const Size n_parts = std::min(workers.size(), task.queries.rows);
  workers.run(n_parts, [&](Size part) {
    Ranking ranking(task, harmonic);
    for (Size q = part; q < task.queries.rows; q += n_parts) {
      workers.checkpoint();
      ranking.rank(q);
      ranking.by_radius(out.radius_precision[q], out.radius_recall[q]);
      if (task.ties == Ties::kAverage) {
        ranking.averaged_over_ties(out.average_precision[q], out.precision[q]);
      } else {
        ranking.in_database_order(out.average_precision[q], out.precision[q]);
      }
    }
  });
}

}  // namespace a2lh::metrics

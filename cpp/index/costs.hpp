// The cost model of the tables: what a query has spent on them, and when it should scan instead.
// Costs are estimates in nanoseconds. They decide the speed, and never the answer.
#pragma once

#include "index/segment.hpp"

namespace a2lh::indexing {

namespace cost {
constexpr double kBit = 1;  // To reorder one bit of the query.
constexpr double kBucket = 22;
constexpr double kEntry = 1;
constexpr double kCandidate = 10;
constexpr double kRowWord = 1;
constexpr double kMember = 2;
constexpr double kHit = 60;
constexpr double kProvisionalHit = kHit / 4;  // Most of those for the k nearest are dropped again.
}  // namespace cost

// One thread's account. `n_wanted` is 0 for a search within a radius.
class Budget {
 public:
  // Whether a segment's tables are worth trying at all. If they are, its account begins.
  bool begin(const Segment& segment, double scan_cost, Size n_wanted);

  // Whether to visit the buckets of a step, if no hit lies beyond the last. It sets the limit.
  bool allows_step(Size step, Size last);

  // After the buckets: whether to read every distinct row. It sets the limit.
  bool allows_rows();

  void lift_limit();
  void spend(double each, Size count = 1) { spent_ += each * static_cast<double>(count); }
  void spend_on_buckets(Size count);
  [[nodiscard]] bool affords(double each, Size count) const {
    return spent_ + each * static_cast<double>(count) <= limit_;
  }
  [[nodiscard]] bool is_kept() const { return spent_ <= limit_; }
  [[nodiscard]] double spent() const { return spent_; }  // Over all questions.

 private:
  [[nodiscard]] double cost_of_steps(Size first, Size last, double enough) const;

  const Segment* segment_ = nullptr;
  bool is_within_a_radius_ = false;
  double scan_cost_ = 0;
  double rows_cost_ = 0;
  double spent_ = 0;
  double spent_before_ = 0;  // When the present segment's buckets began.
  double limit_ = 0;
  double n_visited_ = 0;  // Buckets of the present segment.
};

}  // namespace a2lh::indexing

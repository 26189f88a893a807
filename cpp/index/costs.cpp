#include "index/costs.hpp"

#include <algorithm>
#include <limits>

namespace a2lh::indexing {
namespace {

// Until k items are found the last step is unknown, and it then only falls. So this share of the
// alternative's cost may be spent on finding out whether the tables pay.
constexpr double kExploration = 0.08;
constexpr double kExplorationOverrun = 1.5;  // A step that explores may cost this much more.
constexpr double kMargin = 0.8;    // The tables must look this much cheaper than the alternative.
constexpr double kOverrun = 1.15;  // In all, the buckets may cost this many times the alternative.
constexpr double kMostForHits = 0.25;  // Of the scan's cost, for keeping the k hits alone.
// Within a radius the hits are not yet counted, so reading the rows must look this much cheaper.
constexpr double kMarginWithinARadius = 2 * kExploration;
constexpr double kPriorBuckets = 4;  // The first few buckets say little of the later ones.
// A signature rules out nearly every entry up to this limit, and none this many bits later.
constexpr Size kSharpSignature = 10;
constexpr double kBluntingBits = 12;

}  // namespace

bool Budget::begin(const Segment& segment, double scan_cost, Size n_wanted) {
  const Matrix<const Word> rows = segment.arrays.rows;
  const double start_cost = cost::kBit * static_cast<double>(segment.layout.n_bits());
  const double hit_cost = cost::kHit * static_cast<double>(n_wanted);
  if (start_cost > kExploration * scan_cost || hit_cost > kMostForHits * scan_cost) return false;
  segment_ = &segment;
  is_within_a_radius_ = n_wanted == 0;
  scan_cost_ = scan_cost;
  // Where copies are merged, reading every row may beat both the buckets and the scan.
  rows_cost_ = cost::kRowWord * static_cast<double>(rows.rows * rows.cols) + hit_cost;
  spent_ += start_cost;
  spent_before_ = spent_;
  n_visited_ = 0;
  return true;
}

bool Budget::allows_step(Size step, Size last) {
  const double alternative = std::min(scan_cost_, rows_cost_);
  const double most = kMargin * alternative;
  if (cost_of_steps(step, last, most) < most) {
    limit_ = std::min(spent_ + alternative, spent_before_ + kOverrun * alternative);
    return true;
  }
  const double left_to_explore = spent_before_ + kExploration * alternative - spent_;
  if (is_within_a_radius_ || cost_of_steps(step, step, most) >= left_to_explore) return false;
  limit_ = spent_ + kExplorationOverrun * left_to_explore;
  return true;
}

bool Budget::allows_rows() {
  limit_ = spent_ + scan_cost_;
  return rows_cost_ < (is_within_a_radius_ ? kMarginWithinARadius : kMargin) * scan_cost_;
}

void Budget::lift_limit() { limit_ = std::numeric_limits<double>::infinity(); }

void Budget::spend_on_buckets(Size count) {
  n_visited_ += static_cast<double>(count);
  spend(cost::kBucket, count);
}

// A bucket is expected to cost as much as those so far, and no less than one of average size.
// The sum stops once it is `enough`.
double Budget::cost_of_steps(Size first, Size last, double enough) const {
  const Layout& layout = segment_->layout;
  const double measured = (spent_ - spent_before_) / (n_visited_ + kPriorBuckets);
  double total = 0;
  for (Size step = first; step <= last && total < enough; ++step) {
    const Size key_bits = layout.key_bits()[step % layout.n_tables()];
    const Size n_flips = step / layout.n_tables();
    if (n_flips > key_bits) break;
    const double entries =
        static_cast<double>(segment_->arrays.rows.rows) / static_cast<double>(Size{1} << key_bits);
    const Size limit = std::min(last, last - step + 2 * (n_flips + 1));
    const double passing =
        std::clamp(static_cast<double>(limit - kSharpSignature) / kBluntingBits, 0.0, 1.0);
    const double average = cost::kBucket + entries * (cost::kEntry + passing * cost::kCandidate);
    total += binomial(key_bits, n_flips) * std::max(average, measured);
  }
  return total;
}

}  // namespace a2lh::indexing

#include "index/lookup.hpp"

#include <algorithm>
#include <limits>
#include <utility>

namespace a2lh::indexing {
namespace {

constexpr double kBitCost = 1.0;  // To reorder the query.
constexpr double kBucketCost = 22;
constexpr double kEntryCost = 1.0;
constexpr double kCandidateCost = 10;
constexpr double kRowWordCost = 1.0;
constexpr double kMemberCost = 2;
constexpr double kHitCost = 60;

// Until k items are found the last step is unknown, and it then only falls. So this share of the
// alternative's cost may be spent on finding out whether the tables pay.
constexpr double kExploration = 0.08;
constexpr double kMargin = 0.8;  // The tables must look this much cheaper than the alternative.

}  // namespace

Lookup::Lookup(const hamming::Database& database)
    : eligible_(database.eligible), query_(words_for(database.n_bits)) {}

void Lookup::start(const Question& question) {
  question_ = question;
  cutoff_ = hit_of(question.radius, kLastPosition);
  hits_.clear();
}

bool Lookup::search(const Segment& segment, double scan_cost) {
  const Matrix<const Word> rows = segment.arrays.rows;
  const double start_cost = kBitCost * static_cast<double>(segment.layout.n_bits());
  const double hit_cost = question_.k == kAll ? 0 : kHitCost * static_cast<double>(question_.k);
  // Where copies are merged, reading every row may beat both the buckets and the scan.
  const double rows_cost = kRowWordCost * static_cast<double>(rows.rows * rows.cols) + hit_cost;
  if (start_cost > kExploration * scan_cost || hit_cost > scan_cost / 4) return false;

  segment_ = &segment;
  segment.layout.reorder(question_.code, query_.data());
  spent_ += start_cost;
  if (search_buckets(std::min(scan_cost, rows_cost))) return add_waiting_rows();
  forget_segment();
  give_up_at_ = spent_ + scan_cost;
  if (rows_cost < (question_.k == kAll ? 2 * kExploration : kMargin) * scan_cost && search_rows())
    return add_waiting_rows();
  forget_segment();
  return false;
}

Hits Lookup::finish() {
  tighten();
  std::sort(hits_.begin(), hits_.end());
  return hits_;
}

bool Lookup::search_buckets(double alternative) {
  const Layout& layout = segment_->layout;
  const Size n_tables = layout.n_tables();
  spent_before_ = spent_;
  n_visited_ = 0;
  n_probes_ = 0;
  for (Size step = 0; step <= distance_of(cutoff_); ++step) {
    // The estimate is renewed whenever more is known of the buckets, or of the last step.
    if (n_probes_ == 0) {
      const double budget = kMargin * alternative;
      const double left_to_explore = spent_before_ + kExploration * alternative - spent_;
      if (cost_of_steps(step, distance_of(cutoff_), budget) < budget) {
        give_up_at_ = std::min(spent_ + alternative, spent_before_ + 1.15 * alternative);
      } else if (question_.k != kAll && cost_of_steps(step, step, budget) < left_to_explore) {
        give_up_at_ = spent_ + 1.5 * left_to_explore;
      } else {
        return false;
      }
    }
    const Size table = step % n_tables;
    const Size n_flips = step / n_tables;
    if (n_flips > layout.key_bits()[table]) break;  // Every bucket of that table has been visited.
    const Offset* offsets = segment_->arrays.offsets + layout.first_offset(table);
    const Word key = layout.key(query_.data(), table);
    for (Word mask = (Word{1} << n_flips) - 1; mask >> layout.key_bits()[table] == 0;
         mask = next_with_as_many_ones(mask)) {
      probes_[n_probes_++] = {offsets + (key ^ mask), step};
      prefetch(offsets + (key ^ mask));
      if (n_probes_ == kProbes && !visit_probes()) return false;
      if (mask == 0) break;
    }
    const bool is_known_radius = question_.k == kAll;
    if (!is_known_radius || (table == n_tables - 1 && step + 4 < question_.radius)) {
      if (!visit_probes()) return false;
      tighten();
    }
  }
  return visit_probes();
}

// A bucket is expected to cost as much as those so far, and no less than one of average size.
// The sum stops once it is `enough`.
double Lookup::cost_of_steps(Size first, Size last, double enough) const {
  const Layout& layout = segment_->layout;
  const double measured = (spent_ - spent_before_) / (n_visited_ + 4);
  double cost = 0;
  for (Size step = first; step <= last && cost < enough; ++step) {
    const Size key_bits = layout.key_bits()[step % layout.n_tables()];
    if (step / layout.n_tables() > key_bits) break;
    const double entries =
        static_cast<double>(segment_->arrays.rows.rows) / static_cast<double>(Size{1} << key_bits);
    // A signature rules out few entries once its limit nears half of its bits.
    const Size limit = std::min(last, last - step + 2 * (step / layout.n_tables() + 1));
    const double passing = std::clamp(static_cast<double>(limit - 10) / 12, 0.0, 1.0);
    const double average = kBucketCost + entries * (kEntryCost + passing * kCandidateCost);
    cost += binomial(key_bits, step / layout.n_tables()) * std::max(average, measured);
  }
  return cost;
}

// Returns false as soon as the buckets' sizes show that they cost too much.
bool Lookup::visit_probes() {
  const Layout& layout = segment_->layout;
  const auto& arrays = segment_->arrays;
  const Size n_probes = std::exchange(n_probes_, 0);
  const Size bound = distance_of(cutoff_);
  Size n_entries = 0;
  hamming::Bucket like{};
  for (Size i = 0, step = -1; i < n_probes; ++i) {
    if (std::exchange(step, probes_[i].step) != probes_[i].step) {
      const Size table = step % layout.n_tables();
      const auto tag = static_cast<Word>(step) << 32;
      const auto limit = static_cast<int>(layout.signature_limit(step, bound));
      like = table == 0
                 ? hamming::Bucket{arrays.rows.data, arrays.rows.cols, 0, query_[0], tag, limit}
                 : hamming::Bucket{arrays.entries[table - 1],
                                   0,
                                   0,
                                   layout.signature(query_.data(), table),
                                   tag,
                                   limit};
    }
    const Size end = std::min<Size>(probes_[i].offsets[1], arrays.rows.rows);
    const Size begin = std::min<Size>(probes_[i].offsets[0], end);
    hamming::Bucket& bucket = buckets_[i] = like;
    bucket.values += begin * std::max<Size>(like.stride, 1);
    bucket.count = end - begin;
    bucket.tag += like.stride != 0 ? begin : 0;
    prefetch(bucket.values);
    const Size n_words = bucket.count * std::max<Size>(like.stride, 1);
    prefetch(bucket.values + std::min<Size>(n_words / 2, 8));
    prefetch(bucket.values + std::min<Size>(n_words, 16));
    n_entries += bucket.count;
  }
  n_visited_ += static_cast<double>(n_probes);
  spent_ += kBucketCost * static_cast<double>(n_probes);
  if (spent_ + kEntryCost * static_cast<double>(n_entries) > give_up_at_) return false;
  spent_ += kEntryCost * static_cast<double>(n_entries);

  if (static_cast<Size>(candidates_.size()) < n_entries) candidates_.resize(n_entries);
  const Size n_candidates = kernel_.sift(buckets_.data(), n_probes, candidates_.data());
  if (spent_ + kCandidateCost * static_cast<double>(n_candidates) > give_up_at_) return false;
  check_candidates(n_candidates);
  return spent_ <= give_up_at_;
}

void Lookup::check_candidates(Size count) {
  const Matrix<const Word> rows = segment_->arrays.rows;
  const auto is_outside = [&](Word candidate) {
    return static_cast<Offset>(candidate) >= rows.rows;
  };
  count = std::remove_if(candidates_.begin(), candidates_.begin() + count, is_outside) -
          candidates_.begin();
  if (static_cast<Size>(distances_.size()) < count) distances_.resize(count);
  kernel_.distances_at(query_.data(), rows.data, rows.cols, candidates_.data(), count,
                       distances_.data());
  spent_ += kCandidateCost * static_cast<double>(count);
  for (Size i = 0; i < count && spent_ <= give_up_at_; ++i) {
    if (distances_[i] > distance_of(cutoff_)) continue;
    const Size row = static_cast<Offset>(candidates_[i]);
    spent_ += kCandidateCost;
    if (segment_->layout.is_first_found_at(query_.data(), rows[row],
                                           static_cast<Size>(candidates_[i] >> 32)))
      take_row(row, distances_[i]);
  }
}

bool Lookup::search_rows() {
  constexpr Size kRowsAtOnce = 1024;
  const Matrix<const Word> rows = segment_->arrays.rows;
  distances_.resize(std::max<std::size_t>(distances_.size(), kRowsAtOnce));
  for (Size first = 0; first < rows.rows && spent_ <= give_up_at_; first += kRowsAtOnce) {
    const Size count = std::min(kRowsAtOnce, rows.rows - first);
    kernel_.distances(query_.data(), rows[first], count, rows.cols, distances_.data());
    spent_ += kRowWordCost * static_cast<double>(count * rows.cols);
    // The nearest row goes first, so that few of the others' members are worth adding.
    const auto nearest = std::min_element(distances_.begin(), distances_.begin() + count);
    take_row(first + (nearest - distances_.begin()), *nearest);
    *nearest = std::numeric_limits<std::int32_t>::max();
    tighten();
    for (Size i = 0; i < count; ++i) {
      if (distances_[i] <= distance_of(cutoff_)) take_row(first + i, distances_[i]);
    }
  }
  return spent_ <= give_up_at_;
}

// Within a radius, the members of a row wait until it is certain that the tables are not given up.
void Lookup::take_row(Size row, Size distance) {
  if (distance > distance_of(cutoff_)) return;
  if (question_.k != kAll) {
    add_members(row, distance);
    return;
  }
  const Offset* starts = segment_->arrays.starts;
  spent_ += kHitCost * (starts != nullptr ? static_cast<double>(starts[row + 1] - starts[row]) : 1);
  waiting_.emplace_back(row, distance);
}

bool Lookup::add_waiting_rows() {
  give_up_at_ = std::numeric_limits<double>::infinity();
  for (const auto& [row, distance] : waiting_) add_members(row, distance);
  waiting_.clear();
  return true;
}

void Lookup::add_members(Size row, Size distance) {
  const auto& arrays = segment_->arrays;
  const Size end =
      arrays.starts != nullptr ? std::min<Size>(arrays.starts[row + 1], segment_->count) : row + 1;
  Size n_added = 0;
  for (Size i = arrays.starts != nullptr ? arrays.starts[row] : row;
       i < end && n_added < question_.k && spent_ <= give_up_at_; ++i) {
    const Size position = segment_->first + std::min<Size>(arrays.members[i], segment_->count - 1);
    if (hit_of(distance, position) > cutoff_) break;
    spent_ += kMemberCost;
    if (position <= question_.after || (eligible_ != nullptr && bit_at(eligible_, position) == 0))
      continue;
    hits_.push_back(hit_of(distance, position));
    spent_ += question_.k == kAll ? 0 : kHitCost / 4;
    ++n_added;
  }
  if (static_cast<Size>(hits_.size()) / 2 >= question_.k) tighten();
}

void Lookup::tighten() {
  if (static_cast<Size>(hits_.size()) < question_.k) return;
  std::nth_element(hits_.begin(), hits_.begin() + question_.k - 1, hits_.end());
  hits_.resize(question_.k);
  cutoff_ = hits_.back();
}

// The cutoff stays: the hits that set it will be found again.
void Lookup::forget_segment() {
  waiting_.clear();
  const auto is_its = [&](Hit hit) { return position_of(hit) >= segment_->first; };
  hits_.erase(std::remove_if(hits_.begin(), hits_.end(), is_its), hits_.end());
}

}  // namespace a2lh::indexing

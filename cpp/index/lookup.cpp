#include "index/lookup.hpp"

#include <algorithm>
#include <limits>
#include <utility>

namespace a2lh::indexing {
namespace {

// Near the radius few steps are left, and a tighter cutoff would no longer spare any of them.
constexpr Size kLastSteps = 4;
constexpr Size kLineWords = 8;  // Of a cache line.

}  // namespace

Lookup::Lookup(const hamming::Database& database)
    : eligible_(database.eligible), query_(words_for(database.n_bits)) {}

void Lookup::start(const Question& question) {
  question_ = question;
  cutoff_ = hit_of(question.radius, kLastPosition);
  hits_.clear();
}

bool Lookup::search(const Segment& segment, double scan_cost) {
  if (!budget_.begin(segment, scan_cost, question_.k == kAll ? 0 : question_.k)) return false;
  segment_ = &segment;
  segment.layout.reorder(question_.code, query_.data());
  if (search_buckets()) return add_waiting_rows();
  forget_segment();
  if (budget_.allows_rows() && search_rows()) return add_waiting_rows();
  forget_segment();
  return false;
}

Hits Lookup::finish() {
  tighten();
  std::sort(hits_.begin(), hits_.end());
  return hits_;
}

bool Lookup::search_buckets() {
  const Layout& layout = segment_->layout;
  const Size n_tables = layout.n_tables();
  n_probes_ = 0;
  for (Size step = 0; step <= distance_of(cutoff_); ++step) {
    // The estimate is renewed whenever more is known of the buckets, or of the last step.
    if (n_probes_ == 0 && !budget_.allows_step(step, distance_of(cutoff_))) return false;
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
    if (!is_known_radius || (table == n_tables - 1 && step + kLastSteps < question_.radius)) {
      if (!visit_probes()) return false;
      tighten();
    }
  }
  return visit_probes();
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
    prefetch(bucket.values + std::min<Size>(n_words / 2, kLineWords));
    prefetch(bucket.values + std::min<Size>(n_words, 2 * kLineWords));
    n_entries += bucket.count;
  }
  budget_.spend_on_buckets(n_probes);
  if (!budget_.affords(cost::kEntry, n_entries)) return false;
  budget_.spend(cost::kEntry, n_entries);

  if (static_cast<Size>(candidates_.size()) < n_entries) candidates_.resize(n_entries);
  const Size n_candidates = kernel_.sift(buckets_.data(), n_probes, candidates_.data());
  if (!budget_.affords(cost::kCandidate, n_candidates)) return false;
  check_candidates(n_candidates);
  return budget_.is_kept();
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
  budget_.spend(cost::kCandidate, count);
  for (Size i = 0; i < count && budget_.is_kept(); ++i) {
    if (distances_[i] > distance_of(cutoff_)) continue;
    const Size row = static_cast<Offset>(candidates_[i]);
    budget_.spend(cost::kCandidate);
    if (segment_->layout.is_first_found_at(query_.data(), rows[row],
                                           static_cast<Size>(candidates_[i] >> 32)))
      take_row(row, distances_[i]);
  }
}

bool Lookup::search_rows() {
  constexpr Size kRowsAtOnce = 1024;
  const Matrix<const Word> rows = segment_->arrays.rows;
  distances_.resize(std::max<std::size_t>(distances_.size(), kRowsAtOnce));
  for (Size first = 0; first < rows.rows && budget_.is_kept(); first += kRowsAtOnce) {
    const Size count = std::min(kRowsAtOnce, rows.rows - first);
    kernel_.distances(query_.data(), rows[first], count, rows.cols, distances_.data());
    budget_.spend(cost::kRowWord, count * rows.cols);
    // The nearest row goes first, so that few of the others' members are worth adding.
    const auto nearest = std::min_element(distances_.begin(), distances_.begin() + count);
    take_row(first + (nearest - distances_.begin()), *nearest);
    *nearest = std::numeric_limits<std::int32_t>::max();
    tighten();
    for (Size i = 0; i < count; ++i) {
      if (distances_[i] <= distance_of(cutoff_)) take_row(first + i, distances_[i]);
    }
  }
  return budget_.is_kept();
}

// Within a radius, the members of a row wait until it is certain that the tables are not given up.
void Lookup::take_row(Size row, Size distance) {
  if (distance > distance_of(cutoff_)) return;
  if (question_.k != kAll) {
    add_members(row, distance);
    return;
  }
  const Offset* starts = segment_->arrays.starts;
  budget_.spend(cost::kHit, starts != nullptr ? starts[row + 1] - starts[row] : 1);
  waiting_.emplace_back(row, distance);
}

bool Lookup::add_waiting_rows() {
  budget_.lift_limit();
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
       i < end && n_added < question_.k && budget_.is_kept(); ++i) {
    const Size position = segment_->first + std::min<Size>(arrays.members[i], segment_->count - 1);
    if (hit_of(distance, position) > cutoff_) break;
    budget_.spend(cost::kMember);
    if (position <= question_.after || (eligible_ != nullptr && bit_at(eligible_, position) == 0))
      continue;
    hits_.push_back(hit_of(distance, position));
    if (question_.k != kAll) budget_.spend(cost::kProvisionalHit);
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

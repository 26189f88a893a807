#include "index/search.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "index/nearest.hpp"
#include "index/scan.hpp"

namespace a2lh::indexing {
namespace {

constexpr Size kQueriesPerRound = 1 << 14;  // Their hits before the scan are held at once.
constexpr Size kQueriesPerTask = 16;
constexpr double kCostOfAThread = 200e3;
// A larger batch of walks shares more trips to memory, but it holds more and is slower to stop.
constexpr double kCostOfABatch = 100e6;

std::atomic<double> assumed_plane_cost{0};

// Counts the hits of all threads, and stops the search when there are too many.
class HitCount {
 public:
  explicit HitCount(Size most) : most_(most) {}
  void add(Size count) {
    if (count > 0 && total_.fetch_add(count) + count > most_) throw TooManyHits();
  }

 private:
  Size most_;
  std::atomic<Size> total_{0};
};

// Every item within a radius. Items must arrive in order of position, as for `Nearest`.
class Within {
 public:
  Within(Size radius, Size after, HitCount& count)
      : radius_(radius), after_(after), count_(&count) {}

  [[nodiscard]] Size bound() const { return radius_ + 1; }

  void add(Size distance, Size position) {
    if (position <= after_) return;
    hits_.push_back(hit_of(distance, position));
    if (hits_.size() % kCountedAtOnce == 0) count_->add(kCountedAtOnce);
  }

  void absorb(const Within& later) {
    hits_.insert(hits_.end(), later.hits_.begin(), later.hits_.end());
  }

  Hits finish() {
    count_->add(static_cast<Size>(hits_.size() % kCountedAtOnce));
    return sorted_by_distance(std::exchange(hits_, {}), radius_);
  }

 private:
  static constexpr Size kCountedAtOnce = 1024;

  Size radius_;
  Size after_;
  HitCount* count_;
  Hits hits_;
};

// A collector for the scan of a subset, which may hold items that are no longer eligible.
template <class Collector>
struct OfEligible {
  Collector collector;
  const Size* positions;
  const Word* eligible;

  [[nodiscard]] Size bound() const { return collector.bound(); }
  void add(Size distance, Size place) {
    if (positions == nullptr || bit_at(eligible, positions[place]) != 0)
      collector.add(distance, place);
  }
  void absorb(OfEligible& later) { collector.absorb(later.collector); }
};

// One round of queries. Each takes the partitions, or the tables of the first few segments, or
// neither. It leaves the rest of the index to a scan that it shares with the others.
class Round {
 public:
  using Answer = std::function<void(Size, Hits&&)>;

  Round(const Index& index, const Request& request, Size first, Size count, HitCount& hit_count,
        Workers& workers, const Answer& answer)
      : index_(index),
        request_(request),
        first_(first),
        hit_count_(hit_count),
        workers_(workers),
        answer_(answer),
        covered_(count),
        hits_(index.segments.empty() && request.plan.routes.empty() ? 0 : count) {}

  void run(Helped& helped) {
    const bool has_plan = !request_.plan.routes.empty();
    if (has_plan) {
      walk_all();
    } else if (!index_.segments.empty()) {
      look_up_all();
    }
    const Size n_uncovered = std::count(covered_.begin(), covered_.end(), 0);
    helped.by_tables += size() - n_uncovered - n_walked_;
    helped.by_partitions += n_walked_;

    scan_the_rest(0);
    if (has_plan) scan_the_rest(request_.plan.end());
    for (const Segment* segment : index_.segments) scan_the_rest(segment->first + segment->count);
  }

 private:
  static constexpr Size kAnswered = -1;

  [[nodiscard]] Size size() const { return static_cast<Size>(covered_.size()); }
  [[nodiscard]] Size after(Size q) const {
    return request_.after != nullptr ? request_.after[first_ + q] : -1;
  }

  // What the scan would cost one query for each item. A lone query waits for memory, but has every
  // thread to itself; a batch shares its trips to memory.
  [[nodiscard]] double scan_cost_of_an_item() const {
    const hamming::Database& scanned =
        index_.subset_positions != nullptr ? index_.subset : index_.database;
    const auto n_threads =
        static_cast<double>(threads_for_scan(scanned.n_blocks(), scanned.n_bits, 1, workers_));
    const auto n_queries = static_cast<double>(size());
    const double planes =
        static_cast<double>(scanned.n_items * scanned.n_bits) / hamming::kBlockItems;
    const auto n_items = static_cast<double>(index_.database.n_items);
    if (const double assumed = assumed_plane_cost; assumed > 0) return assumed * planes / n_items;
    const double from_memory = planes < 200e3 ? 0.6 : 1.5;  // A small index stays in cache.
    const double plane = hamming::active_kernel().plane_nanoseconds + from_memory / n_queries;
    return plane * planes / std::max(n_threads / n_queries, 1.0) / n_items;
  }

  // The first queries show whether the work is worth more threads.
  void look_up_all() {
    const double item_cost = scan_cost_of_an_item();
    std::atomic<Size> next{0};
    const auto work = [&](Size end, Size step) {
      Lookup lookup(index_.database);
      // After each failure in a row, more queries go straight to the scan.
      for (Size q = 0, n_failures = 0, n_skipped = 0; (q = next.fetch_add(step)) < end;) {
        workers_.checkpoint();
        for (const Size stop = std::min(q + step, end); q < stop; ++q) {
          if (n_skipped++ < n_failures - 4) continue;
          n_skipped = 0;
          n_failures = look_up(lookup, q, item_cost) ? 0 : n_failures + 1;
        }
      }
      return lookup.spent();
    };
    const Size n_first = std::min<Size>(size() / 4 + 1, 4);
    const double cost = work(n_first, 1) / static_cast<double>(n_first);
    next = n_first;
    const auto n_threads =
        static_cast<Size>(cost * static_cast<double>(size() - n_first) / kCostOfAThread);
    const Size step = std::clamp<Size>(size() / (8 * workers_.size()), 1, kQueriesPerTask);
    if (n_first < size())
      workers_.run(std::clamp<Size>(n_threads, 1, workers_.size()),
                   [&](Size) { work(size(), step); });
  }

  bool look_up(Lookup& lookup, Size q, double item_cost) {
    lookup.start({request_.queries[first_ + q], request_.k, request_.radius, after(q)});
    for (const Segment* segment : index_.segments) {
      const Size n_scanned = segment->first + segment->count - std::max(segment->first, after(q));
      if (n_scanned > 0 && !lookup.search(*segment, item_cost * static_cast<double>(n_scanned)))
        break;
      covered_[q] = segment->first + segment->count;
    }
    if (covered_[q] == 0) return false;
    keep(q, covered_[q], lookup.finish());
    return true;
  }

  void walk_all() {
    const double cost = request_.plan.nanoseconds * static_cast<double>(size());
    const auto n_threads = std::clamp<Size>(std::lround(cost / kCostOfAThread), 1, workers_.size());
    const Size n_batches = ceil_div(std::lround(cost / kCostOfABatch) + 1, n_threads) * n_threads;
    const Size batch = ceil_div(size(), n_batches);
    workers_.run(ceil_div(size(), batch),
                 [&](Size task) { walk(task * batch, std::min(size(), (task + 1) * batch)); });
  }

  void walk(Size first, Size end) {
    const partitions::Plan& plan = request_.plan;
    std::vector<Size> group;
    std::vector<Word> codes;
    for (Size q = first; q < end; ++q) {
      if (look_up_sooner(q, plan.nanoseconds)) continue;
      group.push_back(q);
      codes.insert(codes.end(), request_.queries[first_ + q], request_.queries[first_ + q + 1]);
    }
    const Codes queries{codes.data(), static_cast<Size>(group.size()), request_.queries.cols};
    std::vector<partitions::Answer> answers = partitions::search(plan.routes, queries, request_.k);
    for (Size i = 0; i < queries.rows; ++i) {
      partitions::Answer& answer = answers[i];
      if (!answer) continue;
      keep(group[i], plan.end(), std::move(*answer));
      ++n_walked_;
    }
  }

  // Takes the exact answer from the tables, if they give it at less than this cost. The choice
  // changes the answer, so it starts afresh for each query.
  bool look_up_sooner(Size q, double cost) {
    if (index_.segments.empty()) return false;
    Lookup lookup(index_.database);
    lookup.start({request_.queries[first_ + q], request_.k, request_.radius});
    for (const Segment* segment : index_.segments) {
      if (!lookup.search(*segment, cost)) return false;
    }
    const Segment* last = index_.segments.back();
    keep(q, last->first + last->count, lookup.finish());
    return true;
  }

  // Keeps a query's hits among the positions below `covered`, or answers if those are all.
  void keep(Size q, Size covered, Hits&& hits) {
    if (covered < index_.database.n_items) {
      covered_[q] = covered;
      hits_[q] = std::move(hits);
      return;
    }
    if (request_.k == kAll) hit_count_.add(static_cast<Size>(hits.size()));
    covered_[q] = kAnswered;
    answer_(first_ + q, std::move(hits));
  }

  // Finishes the queries that have their hits among the positions below `covered`.
  void scan_the_rest(Size covered) {
    std::vector<Size> group;
    std::vector<Word> codes;
    Size start = index_.database.n_items;
    for (Size q = 0; q < size(); ++q) {
      if (covered_[q] != covered) continue;
      covered_[q] = kAnswered;
      group.push_back(q);
      codes.insert(codes.end(), request_.queries[first_ + q], request_.queries[first_ + q + 1]);
      start = std::min(start, std::max(covered, after(q) + 1));
    }
    if (group.empty()) return;
    const Codes queries{codes.data(), static_cast<Size>(group.size()), request_.queries.cols};
    if (request_.k == kAll) {
      scan(group, queries, start,
           [&](Size q) { return Within(request_.radius, after(q), hit_count_); });
    } else {
      scan(group, queries, start, [&](Size) { return Nearest(request_.k, request_.radius + 1); });
    }
  }

  // Each collector starts with the query's hits so far, whose positions are earlier.
  template <class Make>
  void scan(const std::vector<Size>& group, Codes queries, Size start, const Make& make) {
    const Size* positions = index_.subset_positions;
    const hamming::Database& scanned = positions != nullptr ? index_.subset : index_.database;
    const auto place_of = [&](Size position) {
      return positions == nullptr
                 ? position
                 : std::lower_bound(positions, positions + scanned.n_items, position) - positions;
    };
    const auto seeded = [&](Size i, bool is_first) {
      OfEligible<decltype(make(0))> own{make(group[i]), positions, index_.database.eligible};
      if (!is_first || hits_.empty()) return own;
      for (const Hit hit : std::exchange(hits_[group[i]], {})) {
        if (distance_of(hit) < own.bound())
          own.collector.add(distance_of(hit), place_of(position_of(hit)));
      }
      return own;
    };
    const Size n_kept = request_.k == kAll ? 0 : queries.rows * request_.k;
    scan_all(scanned, place_of(start), queries, n_kept, workers_, seeded, [&](Size i, auto& own) {
      Hits hits = own.collector.finish();
      if (positions != nullptr) {
        for (Hit& hit : hits)
          hit =
              hit_of(distance_of(hit), positions[std::min(position_of(hit), scanned.n_items - 1)]);
      }
      answer_(first_ + group[i], std::move(hits));
    });
  }

  const Index& index_;
  const Request& request_;
  Size first_;
  HitCount& hit_count_;
  Workers& workers_;
  const Answer& answer_;
  std::vector<Size> covered_;
  std::vector<Hits> hits_;
  std::atomic<Size> n_walked_{0};
};

}  // namespace

void assume_scan_cost(double nanoseconds) { assumed_plane_cost = nanoseconds; }

Helped search(const Index& index, const Request& request, Workers& workers,
              const std::function<void(Size, Hits&&)>& answer) {
  HitCount hit_count(request.most_hits);
  Helped helped;
  for (Size first = 0; first < request.queries.rows; first += kQueriesPerRound) {
    const Size count = std::min(kQueriesPerRound, request.queries.rows - first);
    Round(index, request, first, count, hit_count, workers, answer).run(helped);
  }
  return helped;
}

}  // namespace a2lh::indexing

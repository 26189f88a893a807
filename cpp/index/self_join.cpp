#include "index/self_join.hpp"

#include <atomic>
#include <mutex>
#include <tuple>

#include "hamming/kernel.hpp"

namespace a2lh::indexing {
namespace {

constexpr Size kKeysPerTask = 256;
// Costs are counted in comparisons of two entries, for each row.
constexpr double kMostCost = 4000;
constexpr double kBucketCost = 10;
constexpr double kScannedWordsPerComparison = 30;

struct Span {
  Size begin;
  Size end;
};

// One step of the layout: it pairs the buckets of one table whose keys differ by one of its masks.
class Step {
 public:
  Step(const Segment& segment, Size step)
      : segment_(segment), step_(step), table_(step % segment.layout.n_tables()) {
    const auto n_keys = static_cast<Word>(this->n_keys());
    for (Word mask = (Word{1} << step / segment.layout.n_tables()) - 1; mask < n_keys;
         mask = next_with_as_many_ones(mask)) {
      masks_.push_back(static_cast<Size>(mask));
      if (mask == 0) break;
    }
  }

  [[nodiscard]] Size n_keys() const { return Size{1} << segment_.layout.key_bits()[table_]; }

  [[nodiscard]] double n_comparisons() const {
    double count = 0;
    for (Size key = 0; key < n_keys(); ++key) {
      Size others = 0;
      for (const Size mask : masks_) others += size_of(key ^ mask);
      count += static_cast<double>(size_of(key)) * static_cast<double>(others) / 2;
    }
    return count;
  }

  // Calls found(row, row, distance) for the pairs that this step is the first to meet.
  template <class Found>
  void join(Span keys, Size radius, Workers& workers, const Found& found) const {
    const hamming::Kernel kernel = hamming::active_kernel();
    const Matrix<const Word> rows = segment_.arrays.rows;
    const auto limit = static_cast<int>(segment_.layout.signature_limit(step_, radius));
    std::vector<hamming::Bucket> others;
    std::vector<Word> candidates;
    for (Size key = keys.begin; key < keys.end; ++key) {
      const Span own = span_of(key);
      Size n_entries = 0;
      others.clear();
      for (const Size mask : masks_) {
        if ((key ^ mask) < key || own.begin == own.end) continue;
        others.push_back(bucket_of(span_of(key ^ mask), limit));
        n_entries += others.back().count;
      }
      if (static_cast<Size>(candidates.size()) < n_entries) candidates.resize(n_entries);
      if (n_entries > kKeysPerTask) workers.checkpoint();
      for (Size i = own.begin; i < own.end && n_entries > 0; ++i) {
        if (masks_[0] == 0) others[0] = bucket_of({i + 1, own.end}, limit);
        const Word entry = table_ == 0 ? rows[i][0] : segment_.arrays.entries[table_ - 1][i];
        const Size row = table_ == 0 ? i : static_cast<Size>(entry >> 32);
        for (hamming::Bucket& bucket : others) bucket.pattern = entry;
        const Size count =
            kernel.sift(others.data(), static_cast<Size>(others.size()), candidates.data());
        for (Size c = 0; c < count; ++c) {
          const Size other = static_cast<Offset>(candidates[c]);
          if (std::max(row, other) >= rows.rows) continue;
          std::int32_t distance = 0;
          kernel.distances(rows[row], rows[other], 1, rows.cols, &distance);
          if (distance <= radius &&
              segment_.layout.is_first_found_at(rows[row], rows[other], step_))
            found(row, other, distance);
        }
      }
    }
  }

 private:
  [[nodiscard]] Span span_of(Size key) const {
    const Offset* offsets = segment_.arrays.offsets + segment_.layout.first_offset(table_) + key;
    const Size end = std::min<Size>(offsets[1], segment_.arrays.rows.rows);
    return {std::min<Size>(offsets[0], end), end};
  }

  [[nodiscard]] Size size_of(Size key) const { return span_of(key).end - span_of(key).begin; }

  [[nodiscard]] hamming::Bucket bucket_of(Span span, int limit) const {
    const auto& arrays = segment_.arrays;
    const Size count = span.end - span.begin;
    if (table_ > 0) return {arrays.entries[table_ - 1] + span.begin, 0, count, 0, 0, limit};
    return {
        arrays.rows[span.begin], arrays.rows.cols, count, 0, static_cast<Word>(span.begin), limit};
  }

  const Segment& segment_;
  Size step_;
  Size table_;
  std::vector<Size> masks_;
};

// No steps, if they would cost more than scanning half of the rows for each.
std::vector<Step> plan(const Segment& segment, Size radius) {
  const Layout& layout = segment.layout;
  const auto n_rows = static_cast<double>(segment.count);
  const double words = n_rows * static_cast<double>(segment.arrays.rows.cols);
  double budget = n_rows * std::min(kMostCost, 100 + words / kScannedWordsPerComparison);
  std::vector<Step> steps;
  for (Size step = 0; step <= radius; ++step) {
    const Size key_bits = layout.key_bits()[step % layout.n_tables()];
    if (step / layout.n_tables() > key_bits) break;  // Every pair of its buckets has been met.
    const double visits = std::max(n_rows, static_cast<double>(Size{1} << key_bits));
    budget -= kBucketCost * visits * binomial(key_bits, step / layout.n_tables());
    if (budget > 0) budget -= steps.emplace_back(segment, step).n_comparisons();
    if (budget <= 0) return {};
  }
  return steps;
}

}  // namespace

std::optional<std::vector<Pair>> self_join(const Segment& segment, Size radius, Size most_pairs,
                                           Workers& workers) {
  if (segment.arrays.starts != nullptr) return std::nullopt;
  const std::vector<Step> steps = plan(segment, radius);
  if (steps.empty()) return std::nullopt;
  const auto position_of = [&](Size row) {
    return segment.first + std::min<Size>(segment.arrays.members[row], segment.count - 1);
  };
  std::vector<Pair> pairs;
  std::mutex mutex;
  std::atomic<Size> n_pairs{0};
  for (const Step& step : steps) {
    std::atomic<Size> next{0};
    workers.run(std::min(workers.size(), step.n_keys() / (8 * kKeysPerTask) + 1), [&](Size) {
      std::vector<Pair> own;
      for (Size key = 0;
           (key = next.fetch_add(kKeysPerTask)) < step.n_keys() && n_pairs <= most_pairs;) {
        workers.checkpoint();
        const Span keys{key, std::min(key + kKeysPerTask, step.n_keys())};
        step.join(keys, radius, workers, [&](Size a, Size b, Size distance) {
          const Size left = position_of(a);
          const Size right = position_of(b);
          if (++n_pairs <= most_pairs)
            own.push_back({std::min(left, right), distance, std::max(left, right)});
        });
      }
      const std::lock_guard<std::mutex> lock(mutex);
      pairs.insert(pairs.end(), own.begin(), own.end());
    });
    if (n_pairs > most_pairs) return std::nullopt;
  }
  std::sort(pairs.begin(), pairs.end(), [](const Pair& a, const Pair& b) {
    return std::tie(a.left, a.distance, a.right) < std::tie(b.left, b.distance, b.right);
  });
  return pairs;
}

}  // namespace a2lh::indexing

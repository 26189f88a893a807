#include "hamming/search.hpp"

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "hamming/nearest.hpp"
#include "hamming/scanner.hpp"

namespace a2lh::hamming {
namespace {

// Below this many planes to read, starting a thread costs more than it saves.
constexpr Size kPlanesForAThread = Size{1} << 16;

// Scans the database for every query, with a collector from make(query) each, and passes the
// filled collector to finish(query, collector). Threads share out the queries where there are
// many, and otherwise the items, whose collectors are then merged in order. That multiplies the
// `n_kept` items that all queries keep by the threads, so it is for small results only.
template <class Make, class Finish>
void scan_all(const Database& database, Codes queries, Size n_kept, Workers& workers,
              const Make& make, const Finish& finish) {
  using Collectors = std::vector<decltype(make(0))>;
  if (queries.rows == 0) return;
  const Size n_blocks = database.n_blocks();
  const Size planes = n_blocks * database.n_bits * std::min(queries.rows, kPlanesForAThread);
  const Size n_threads = std::clamp<Size>(planes / kPlanesForAThread, 1, workers.size());

  const auto scan = [&](Size first, Size count, Size first_block, Size end_block) {
    Collectors collectors;
    collectors.reserve(count);
    for (Size q = first; q < first + count; ++q) collectors.push_back(make(q));
    Scanner(database, queries.slice(first, count)).run(first_block, end_block, collectors, workers);
    return collectors;
  };

  // A batch shares each tile's trip from memory; its own state must fit in cache too.
  const Size max_batch = std::clamp<Size>((Size{1} << 17) / database.n_bits, 1, 128);
  const bool large_result = n_kept > (Size{1} << 22) / n_threads;
  if (n_threads == 1 || large_result || queries.rows >= std::min<Size>(16, max_batch) * n_threads) {
    const Size n_batches = ceil_div(queries.rows, max_batch * n_threads) * n_threads;
    const Size batch = ceil_div(queries.rows, n_batches);
    workers.run(ceil_div(queries.rows, batch), [&](Size task) {
      const Size first = task * batch;
      const Size count = std::min(batch, queries.rows - first);
      Collectors collectors = scan(first, count, 0, n_blocks);
      for (Size i = 0; i < count; ++i) finish(first + i, collectors[i]);
    });
    return;
  }
  std::vector<Collectors> parts(n_threads);
  workers.run(n_threads, [&](Size part) {
    parts[part] =
        scan(0, queries.rows, n_blocks * part / n_threads, n_blocks * (part + 1) / n_threads);
  });
  for (Size q = 0; q < queries.rows; ++q) {
    for (Size part = 1; part < n_threads; ++part) parts[0][q].absorb(parts[part][q]);
    finish(q, parts[0][q]);
  }
}

struct RangeCount {
  Size radius;
  Size count = 0;

  [[nodiscard]] Size bound() const { return radius + 1; }
  void add(Size /*distance*/, Size /*position*/) { ++count; }
  void absorb(const RangeCount& later) { count += later.count; }
};

void expect_full(Size written, Size wanted) {
  if (written != wanted)
    throw std::invalid_argument("fewer items are eligible than were asked for");
}

}  // namespace

void search(const Database& database, Codes queries, Neighbours out, Workers& workers) {
  const Size k = out.distances.cols;
  scan_all(
      database, queries, queries.rows * k, workers,
      [&](Size) { return Nearest(k, database.n_bits + 1); },
      [&](Size q, Nearest& nearest) {
        expect_full(nearest.write(out.distances[q], out.positions[q]), k);
      });
}

void count_in_range(const Database& database, Codes queries, Size radius, Size* counts,
                    Workers& workers) {
  scan_all(
      database, queries, 0, workers, [&](Size) { return RangeCount{radius}; },
      [&](Size q, const RangeCount& collector) { counts[q] = collector.count; });
}

void collect_in_range(const Database& database, Codes queries, Size radius, const Size* offsets,
                      std::int32_t* distances, Size* positions, Workers& workers) {
  // Once the count is known, a range search is a search for that many nearest items.
  const auto wanted = [&](Size q) { return offsets[q + 1] - offsets[q]; };
  scan_all(
      database, queries, offsets[queries.rows], workers,
      [&](Size q) { return wanted(q) > 0 ? Nearest(wanted(q), radius + 1) : Nearest(1, 0); },
      [&](Size q, Nearest& nearest) {
        expect_full(nearest.write(distances + offsets[q], positions + offsets[q]), wanted(q));
      });
}

void distance_matrix(Codes left, Codes right, Matrix<std::int32_t> out, Workers& workers) {
  constexpr Size kRows = 64;
  const Size span = std::max<Size>(16384 / right.cols, 1);
  const Size n_spans = ceil_div(right.rows, span);
  const Kernel kernel = active_kernel();
  workers.run(ceil_div(left.rows, kRows) * n_spans, [&](Size task) {
    const Size row = task / n_spans * kRows;
    const Size column = task % n_spans * span;
    const Size count = std::min(span, right.rows - column);
    for (Size i = row; i < std::min(row + kRows, left.rows); ++i) {
      kernel.distances(left[i], right[column], count, right.cols, out[i] + column);
    }
  });
}

}  // namespace a2lh::hamming

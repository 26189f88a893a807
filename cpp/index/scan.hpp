// Sharing a scan among threads.
#pragma once

#include <algorithm>
#include <vector>

#include "hamming/scanner.hpp"

namespace a2lh::indexing {

// The threads that a scan of this many blocks is worth.
inline Size threads_for_scan(Size n_blocks, Size n_bits, Size n_queries, const Workers& workers) {
  // Below this many planes to read, waking another core costs more than it saves.
  constexpr Size kPlanesForAThread = Size{1} << 17;
  const Size planes = n_blocks * n_bits * std::min(n_queries, kPlanesForAThread);
  return std::clamp<Size>(planes / kPlanesForAThread, 1, workers.size());
}

// Scans the items from `first_item` on for every query, with a collector from make(query, is_first)
// each, and passes the filled collector to finish(query, collector). Threads share out the queries
// where there are many, and otherwise the items, whose collectors are then merged in order. That
// multiplies the `n_kept` items that all queries keep by the threads, so it is for small results.
template <class Make, class Finish>
void scan_all(const hamming::Database& database, Size first_item, Codes queries, Size n_kept,
              Workers& workers, const Make& make, const Finish& finish) {
  using Collectors = std::vector<decltype(make(0, true))>;
  const Size first_block = first_item / hamming::kBlockItems;
  const Size n_blocks = database.n_blocks() - first_block;
  const Size n_threads = threads_for_scan(n_blocks, database.n_bits, queries.rows, workers);

  const auto scan = [&](Size first, Size count, Size part, Size n_parts) {
    Collectors collectors;
    collectors.reserve(count);
    for (Size q = first; q < first + count; ++q) collectors.push_back(make(q, part == 0));
    const Size start = (first_block + n_blocks * part / n_parts) * hamming::kBlockItems;
    hamming::Scanner(database, queries.slice(first, count))
        .run(std::max(start, first_item), first_block + n_blocks * (part + 1) / n_parts, collectors,
             workers);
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
      Collectors collectors = scan(first, count, 0, 1);
      for (Size i = 0; i < count; ++i) finish(first + i, collectors[i]);
    });
    return;
  }
  const Size n_parts = std::min(n_threads, n_blocks);
  std::vector<Collectors> parts(n_parts);
  workers.run(n_parts, [&](Size part) { parts[part] = scan(0, queries.rows, part, n_parts); });
  for (Size q = 0; q < queries.rows; ++q) {
    for (Size part = 1; part < n_parts; ++part) parts[0][q].absorb(parts[part][q]);
    finish(q, parts[0][q]);
  }
}

}  // namespace a2lh::indexing

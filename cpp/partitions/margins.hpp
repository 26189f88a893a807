// How far a walk must go for a given k and recall.
//
// A segment holds tables that are measured when it is built: the margin, and the mean number of
// blocks that a walk then reads. Row i is for k = 2^i, and column j for a share of missed
// neighbours of 2^(-j / 8).
//
// A query's reach is how much farther its k-th hit of the first round is than its nearest centre.
// The margins are those of a query of the usual reach, which is stored for each k.
//
// A filter may leave out the items around a query. Its neighbours then lie on the near edges of
// distant partitions, and it needs a wider margin, which has a table of its own. Such a query is
// known by its reach, which is beyond the usual one, or by its nearest items, which are not
// eligible.
#pragma once

#include <vector>

#include "common/parallel.hpp"
#include "partitions/walk.hpp"

namespace a2lh::partitions {

constexpr Size kRows = 9;
constexpr Size kColumns = 81;
constexpr double kColumnsPerHalving = 8;
constexpr Size kMostK = Size{1} << (kRows - 1);

// The walks that answer each query of one search. They cover the positions below `end()`.
struct Plan {
  std::vector<Route> routes;
  double nanoseconds = 0;  // About what one query costs.

  [[nodiscard]] Size end() const { return routes.back().segment->end(); }
};

// Plans a search among `n_eligible` of `n_items` items, of which a scan would read `n_scanned`.
// The plan has no routes if that scan is about as fast, or if the recall is too high to measure.
// It never depends on the queries' number, the threads or the CPU, and so neither does an answer.
Plan plan_search(const std::vector<const Segment*>& segments, Size k, double recall, Size n_items,
                 Size n_eligible, Size n_scanned);

// What some queries gain as the margin grows. Each matrix has a row for each k, and a column for
// each of kBins even steps of the margin from -n_bits to n_bits.
struct Gains {
  static constexpr Size kBins = 2048;

  Matrix<Size> found;    // True neighbours.
  Matrix<Size> squares;  // The growth of the squares of each query's count of those.
  Matrix<Size> blocks;   // Blocks that are read.
  Matrix<Size> reaches;  // Queries whose reach falls in the step.
};

// Adds to the gains, by walking each query through all of the segment, or through the slots of a
// mask, in which case only the queries count whose own partitions it leaves out. A stored code
// would be an easier query than a new one, since it finds itself and its near copies at once. So
// for those, `are_stored` leaves out the items that are unusually near. But near copies that are
// spread over several partitions are hard to find, so `with_copies` leaves out only equal codes.
void measure_gains(const Segment& segment, Codes queries, bool are_stored, const Word* mask,
                   Workers& workers, const Gains& gains, const Gains& with_copies);

}  // namespace a2lh::partitions

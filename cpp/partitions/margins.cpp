#include "partitions/margins.hpp"

#include <cmath>
#include <limits>
#include <mutex>

namespace a2lh::partitions {
namespace {

using indexing::distance_of;

// Costs are counted in the planes that a scan reads in the same time, for a query of a large batch.
// A walk reads about a third of a block's planes, but it has more to prepare for each block.
constexpr double kPlanesPerBit = 1.5;
constexpr double kPlanesPerBlock = 150;
constexpr double kPlaneNanoseconds = 0.65;

// The widest margin of the rows from just below one k to just above another.
double margin_of(const Segment& segment, double least_k, double most_k, Size column) {
  const Size first = std::min(static_cast<Size>(std::floor(std::log2(least_k))), kRows - 1);
  const Size last = std::min(static_cast<Size>(std::ceil(std::log2(most_k))), kRows - 1);
  float margin = segment.margins[first * kColumns + column];
  for (Size row = first; row <= last; ++row) {
    margin = std::max(margin, segment.margins[row * kColumns + column]);
  }
  return margin;
}

// Past the last row, the work is taken to grow with the root of k.
double n_blocks_of(const Segment& segment, double k, Size column) {
  const auto row = std::min(static_cast<Size>(std::lround(std::log2(k))), kRows - 1);
  const double growth = std::sqrt(std::max(k / kMostK, 1.0));
  return segment.n_blocks_read[row * kColumns + column] * growth;
}

// For each block, the least distance plus fraction of the centres of its partitions.
std::vector<double> block_distances(const Segment& segment, const Word* query) {
  std::vector<double> distances(segment.items.size(), std::numeric_limits<double>::infinity());
  CentreOrder order(segment.centres);
  order.start(query);
  std::vector<Size> centres;
  for (Size distance = order.next(centres); distance >= 0; distance = order.next(centres)) {
    for (const Size centre : centres) {
      const double fractional = static_cast<double>(distance) + fraction_of(centre);
      segment.for_each_block(
          centre, [&](Size block) { distances[block] = std::min(distances[block], fractional); });
    }
  }
  return distances;
}

// For each block, the bin of the least margin with which a search for k neighbours reads it.
std::vector<Size> block_bins(Route route, const Word* query, Size k,
                             const std::vector<double>& distances) {
  route.n_first_blocks = first_round_blocks(static_cast<double>(k));
  const auto n_bits = static_cast<double>(route.segment->items.n_bits);
  Walk walk(route);
  Candidates found(k, route.segment->items.n_bits);
  walk.read_first_round(query, found);
  const auto radius = static_cast<double>(found.radius);
  std::vector<Size> bins(distances.size());
  for (std::size_t block = 0; block < bins.size(); ++block) {
    const double share = (distances[block] - radius + n_bits) / (2 * n_bits);
    bins[block] = static_cast<Size>(std::clamp<double>(share * Gains::kBins, 0, Gains::kBins - 1));
  }
  for (const Size block : walk.first_blocks()) bins[block] = 0;
  return bins;
}

// The bins in which the k true neighbours are found, in ascending order. An item that ties with
// the k-th is as good as that one. `truth` holds slots, and is sorted.
std::vector<Size> bins_of_neighbours(const Hits& truth, Size k, const std::vector<Size>& bins) {
  // If there are too few, the other items are copies of the query, which are found at once.
  const auto n_true = static_cast<Size>(truth.size());
  std::vector<Size> found(std::max<Size>(k - n_true, 0), 0);
  for (Size i = 0; i < n_true; ++i) {
    if (i >= k && distance_of(truth[i]) > distance_of(truth[k - 1])) break;
    found.push_back(bins[indexing::position_of(truth[i]) / kBlockItems]);
  }
  std::partial_sort(found.begin(), found.begin() + k, found.end());
  found.resize(k);
  return found;
}

// The nearest items of each query among all the blocks.
std::vector<Candidates> true_neighbours(const Route& route, Codes queries, Workers& workers) {
  const Blocks& items = route.segment->items;
  std::vector<Candidates> found(queries.rows, Candidates(kMostK, items.n_bits));
  Walk walk(route);
  std::vector<Walk::Visit> visits(queries.rows);
  for (Size block = 0; block < items.size(); ++block) {
    workers.checkpoint();
    for (Size q = 0; q < queries.rows; ++q) {
      visits[q] = {static_cast<std::uint32_t>(block), static_cast<std::uint32_t>(q)};
    }
    walk.read(visits, queries, found.data());
  }
  for (Candidates& own : found) std::sort(own.hits.begin(), own.hits.end());
  return found;
}

}  // namespace

Plan plan_search(const std::vector<const Segment*>& segments, Size k, double recall, Size n_items,
                 Size n_eligible, Size n_scanned) {
  const double place = std::ceil(-std::log2(1 - recall) * kColumnsPerHalving);
  if (segments.empty() || !(place >= 0 && place < kColumns)) return {};
  const auto column = static_cast<Size>(place);
  const auto n_bits = static_cast<double>(segments.front()->items.n_bits);
  // The k nearest eligible items are about as far away as this many of all the items.
  const double wider_k =
      static_cast<double>(k) * static_cast<double>(n_items) / static_cast<double>(n_eligible);

  Plan plan;
  double n_blocks = 0;
  for (const Segment* segment : segments) {
    const double margin = margin_of(*segment, static_cast<double>(k), wider_k, column);
    plan.routes.push_back({segment, first_round_blocks(wider_k), margin});
    n_blocks +=
        static_cast<double>(segment->centres.size()) + n_blocks_of(*segment, wider_k, column);
  }
  const double block_planes = kPlanesPerBit * n_bits + kPlanesPerBlock;
  const double walk_planes = n_blocks * block_planes;
  const double covered = static_cast<double>(plan.end()) / static_cast<double>(n_items);
  const double scan_planes = covered * static_cast<double>(n_scanned) / kBlockItems * n_bits;
  // A query that is far from the eligible codes reads many more blocks than the mean.
  for (Route& route : plan.routes) route.most_blocks = std::lround(scan_planes / block_planes);
  plan.nanoseconds = walk_planes * kPlaneNanoseconds;
  return walk_planes < scan_planes ? plan : Plan{};
}

void measure_gains(const Segment& segment, Codes queries, bool ignores_copies, Workers& workers,
                   const Gains& gains) {
  Route route{&segment, 0, 0};
  route.least_distance = ignores_copies ? 1 : 0;
  const Size step = std::max<Size>(ceil_div(queries.rows, workers.size()), 1);
  std::mutex mutex;
  workers.run(ceil_div(queries.rows, step), [&](Size task) {
    const Codes own = queries.slice(task * step, std::min(step, queries.rows - task * step));
    const std::vector<Candidates> truths = true_neighbours(route, own, workers);
    for (Size q = 0; q < own.rows; ++q) {
      const std::vector<double> distances = block_distances(segment, own[q]);
      for (Size row = 0; row < kRows; ++row) {
        const Size k = Size{1} << row;
        const std::vector<Size> bins = block_bins(route, own[q], k, distances);
        const std::vector<Size> found = bins_of_neighbours(truths[q].hits, k, bins);
        const std::scoped_lock lock(mutex);
        for (const Size bin : bins) ++gains.blocks[row][bin];
        for (Size i = 0; i < k; ++i) {
          gains.found[row][found[i]] += 1;
          gains.squares[row][found[i]] += 2 * i + 1;
        }
      }
    }
  });
}

}  // namespace a2lh::partitions

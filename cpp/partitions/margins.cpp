#include "partitions/margins.hpp"

#include <cmath>
#include <initializer_list>
#include <limits>
#include <map>
#include <mutex>
#include <utility>

namespace a2lh::partitions {
namespace {

using indexing::distance_of;

// Costs are counted in the planes that a scan reads in the same time, for a query of a large batch.
// A walk reads about a third of a block's planes, but it has more to prepare for each block.
constexpr double kPlanesPerBit = 1.5;
constexpr double kPlanesPerBlock = 150;
constexpr double kPlaneNanoseconds = 0.65;

// A near copy is nearer than this share of the distance of a query's kMostK-th neighbour.
constexpr double kNearCopy = 0.6;
// Of the items that tie with a query's last true neighbour, about this many are kept at most.
constexpr Size kMostTies = 8 * kMostK;
// The search for a query's true neighbours starts with this many of its nearest blocks.
constexpr Size kSeedBlocks = 12;

Size row_below(double k) {
  return std::min(static_cast<Size>(std::floor(std::log2(k))), kRows - 1);
}

// The widest margin of the rows from just below one k to just above another.
double margin_of(const float* table, double least_k, double most_k, Size column) {
  const Size first = row_below(least_k);
  const Size last = std::min(static_cast<Size>(std::ceil(std::log2(most_k))), kRows - 1);
  float margin = table[first * kColumns + column];
  for (Size row = first; row <= last; ++row)
    margin = std::max(margin, table[row * kColumns + column]);
  return margin;
}

// Past the last row, the work is taken to grow with the root of k.
double n_blocks_of(const Segment& segment, double k, Size column) {
  const auto row = std::min(static_cast<Size>(std::lround(std::log2(k))), kRows - 1);
  const double growth = std::sqrt(std::max(k / kMostK, 1.0));
  return segment.n_blocks_read[row * kColumns + column] * growth;
}

Size bin_of(double margin, Size n_bits) {
  const double share = (margin + static_cast<double>(n_bits)) / static_cast<double>(2 * n_bits);
  return static_cast<Size>(std::clamp<double>(share * Gains::kBins, 0, Gains::kBins - 1));
}

// For each block, the least distance of the centres of its partitions from a query.
struct BlockOrder {
  BlockOrder(const Segment& segment, const Word* query)
      : n_bits(segment.items.n_bits),
        distances(segment.items.size(), (n_bits + 1) * kFractions - 1) {
    CentreOrder order(segment.centres);
    order.start(query);
    std::vector<Size> centres;
    for (Size whole = order.next(centres); whole >= 0; whole = order.next(centres)) {
      for (const Size centre : centres) {
        const Size distance = std::min(whole, n_bits) * kFractions + centre % kFractions;
        segment.for_each_block(
            centre, [&](Size block) { distances[block] = std::min(distances[block], distance); });
      }
    }
    std::vector<Size> all((n_bits + 1) * kFractions);
    for (const Size distance : distances) {
      if (all[distance]++ == 0) counts.emplace_back(distance, 0);
    }
    for (auto& [distance, count] : counts) count = all[distance];
  }

  // The bin of the least margin with which the second round reads a block at this distance.
  [[nodiscard]] Size bin_at(Size distance, double radius) const {
    return bin_of(static_cast<double>(distance) / kFractions - radius, n_bits);
  }

  Size n_bits;
  std::vector<Size> distances;                // In fractions of a bit.
  std::vector<std::pair<Size, Size>> counts;  // Each distance that occurs, and its blocks.
};

// One query's first rounds. Those for every k read the same few blocks, and need only the number of
// items at each distance. So each distance of a block is worked out once, when it is first needed.
class Rehearsal {
 public:
  Rehearsal(const Route& route, const Word* query)
      : route_(route), walk_(route_), query_(query), reader_(route.segment->items) {}

  // Returns the reach. `found` gets its radius, and no hits.
  Size first_round(Candidates& found) {
    route_.n_first_blocks = first_round_blocks(static_cast<double>(found.k));
    return walk_.read_first_round(query_, found, [&](Size block) { count(block, found); });
  }
  [[nodiscard]] const std::vector<Size>& blocks() const { return walk_.first_blocks(); }
  [[nodiscard]] const Route& route() const { return route_; }

 private:
  struct Block {
    alignas(64) BlockDistances left;
    std::vector<std::pair<Size, Size>> counts;  // Of the distances that have been taken.
  };

  void count(Size number, Candidates& found) {
    const Size n_bits = route_.segment->items.n_bits;
    const auto [place, is_new] = read_.try_emplace(number);
    Block& block = place->second;
    if (is_new) {
      const Word* mask = route_.mask != nullptr ? route_.mask + number * kPlaneWords : nullptr;
      reader_.open(number, query_);
      reader_.compare(kernel_, n_bits, mask, block.left);
    }
    for (std::size_t i = 0; i < block.counts.size() || take(block, digits_for(n_bits)); ++i) {
      const auto [distance, n_items] = block.counts[i];
      if (distance > found.radius) return;
      if (distance >= found.least_distance) found.count(distance, n_items);
    }
  }

  bool take(Block& block, int n_digits) const {
    alignas(64) Word nearest[kPlaneWords];
    const Size distance = kernel_.take_nearest(block.left, n_digits, nearest);
    if (distance < 0) return false;
    Size n_items = 0;
    for (const Word word : nearest) n_items += count_ones(word);
    block.counts.emplace_back(distance, n_items);
    return true;
  }

  hamming::Kernel kernel_ = hamming::active_kernel();
  Route route_;
  Walk walk_;
  const Word* query_;
  BlockReader reader_;
  std::map<Size, Block> read_;
};

// The first round of one query's search for k neighbours.
class FirstRound {
 public:
  FirstRound(Rehearsal& rehearsal, Size k, Size least_distance) {
    Candidates found(k, rehearsal.route().segment->items.n_bits);
    found.least_distance = least_distance;
    reach = rehearsal.first_round(found);
    const double slope = rehearsal.route().mask == nullptr ? kReachSlope : 0;
    radius_ = static_cast<double>(found.radius) - slope * static_cast<double>(reach);
    blocks_ = rehearsal.blocks();
  }

  // The bins in which the k true neighbours are found, in ascending order. An item that ties with
  // the k-th is as good as that one. `truth` holds slots, and is sorted.
  [[nodiscard]] std::vector<Size> bins_of(const Hits& truth, Size k,
                                          const BlockOrder& order) const {
    // If there are too few, the other items are copies of the query, which are found at once.
    const auto n_true = static_cast<Size>(truth.size());
    std::vector<Size> found(std::max<Size>(k - n_true, 0), 0);
    for (Size i = 0; i < n_true; ++i) {
      if (i >= k && distance_of(truth[i]) > distance_of(truth[k - 1])) break;
      const Size block = indexing::position_of(truth[i]) / kBlockItems;
      const bool is_first = std::binary_search(blocks_.begin(), blocks_.end(), block);
      found.push_back(is_first ? 0 : order.bin_at(order.distances[block], radius_));
    }
    // Most are found in the first round, and need no sorting.
    std::sort(std::partition(found.begin(), found.end(), [](Size bin) { return bin == 0; }),
              found.end());
    found.resize(k);
    return found;
  }

  void count_blocks(const BlockOrder& order, Size* bins) const {
    for (const auto& [distance, count] : order.counts)
      bins[order.bin_at(distance, radius_)] += count;
    for (const Size block : blocks_) --bins[order.bin_at(order.distances[block], radius_)];
    bins[0] += static_cast<Size>(blocks_.size());
  }

  Size reach;

 private:
  double radius_;  // The margin is counted from here.
  std::vector<Size> blocks_;
};

// The nearest items of each query among all the blocks. Its nearest blocks come first, so that
// few items of the others are near enough to be looked at.
std::vector<Candidates> true_neighbours(Route route, Codes queries, bool are_stored,
                                        Workers& workers) {
  const Blocks& items = route.segment->items;
  Candidates none(are_stored ? 2 * kMostK : kMostK, items.n_bits);
  none.least_distance = are_stored ? 1 : 0;
  none.enough = kMostTies;
  std::vector<Candidates> found(queries.rows, none);
  route.n_first_blocks = kSeedBlocks;
  Walk walk(route);
  std::vector<std::vector<Size>> done(queries.rows);  // In descending order.
  for (Size q = 0; q < queries.rows; ++q) {
    walk.read_first_round(queries[q], found[q]);
    done[q].assign(walk.first_blocks().rbegin(), walk.first_blocks().rend());
  }
  std::vector<Walk::Visit> visits;
  for (Size block = 0; block < items.size(); ++block) {
    workers.checkpoint();
    visits.clear();
    for (Size q = 0; q < queries.rows; ++q) {
      if (!done[q].empty() && done[q].back() == block) {
        done[q].pop_back();
      } else {
        visits.push_back({static_cast<std::uint32_t>(block), static_cast<std::uint32_t>(q)});
      }
    }
    if (!walk.is_empty(block)) walk.read(visits, queries, found.data());
  }
  for (Candidates& own : found) {
    const auto is_beyond = [&](Hit hit) { return distance_of(hit) > own.radius; };
    own.hits.erase(std::remove_if(own.hits.begin(), own.hits.end(), is_beyond), own.hits.end());
    std::sort(own.hits.begin(), own.hits.end());
  }
  return found;
}

// The queries whose own partitions the route's mask leaves out.
std::vector<Word> far_queries(const Route& route, Codes queries) {
  const Route plain{route.segment, 1, 0, 0, 0};
  Walk walk(plain);
  const Walk masked(route);
  std::vector<Word> far;
  for (Size q = 0; q < queries.rows; ++q) {
    Candidates found(1, route.segment->items.n_bits);
    walk.read_first_round(queries[q], found);
    bool is_far = true;
    route.segment->for_each_block(walk.home(),
                                  [&](Size block) { is_far &= masked.is_empty(block); });
    if (is_far) far.insert(far.end(), queries[q], queries[q + 1]);
  }
  return far;
}

// Returns whether there were any.
bool leave_out_near_copies(Candidates& truth) {
  Hits& hits = truth.hits;
  if (static_cast<Size>(hits.size()) < kMostK) return false;
  const auto typical = static_cast<double>(distance_of(hits[kMostK - 1]));
  truth.least_distance = std::max<Size>(std::lround(kNearCopy * typical), 1);
  const Hit first = indexing::hit_of(truth.least_distance, 0);
  if (hits.front() >= first) return false;
  hits.erase(hits.begin(), std::lower_bound(hits.begin(), hits.end(), first));
  return true;
}

// Adds one query's gains for each k to each of the tallies.
void add_gains(Rehearsal& rehearsal, const Candidates& truth, const BlockOrder& order,
               std::initializer_list<Gains> tallies, std::mutex& mutex) {
  for (Size row = 0; row < kRows; ++row) {
    const Size k = Size{1} << row;
    const FirstRound round(rehearsal, k, truth.least_distance);
    const std::vector<Size> found = round.bins_of(truth.hits, k, order);
    const std::scoped_lock lock(mutex);
    for (const Gains& gains : tallies) {
      round.count_blocks(order, gains.blocks[row]);
      ++gains.reaches[row][bin_of(static_cast<double>(round.reach), order.n_bits)];
      for (Size i = 0; i < k; ++i) {
        gains.found[row][found[i]] += 1;
        gains.squares[row][found[i]] += 2 * i + 1;
      }
    }
  }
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
    const double margin = margin_of(segment->margins, static_cast<double>(k), wider_k, column);
    const double far = margin_of(segment->far_margins, static_cast<double>(k), wider_k, column);
    const double far_margin = n_eligible < n_items ? std::max(far, margin) : margin;
    const double usual_reach = segment->usual_reaches[row_below(wider_k)];
    plan.routes.push_back({segment, first_round_blocks(wider_k), margin, far_margin, usual_reach,
                           static_cast<double>(n_eligible) / static_cast<double>(n_items)});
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

void measure_gains(const Segment& segment, Codes queries, bool are_stored, const Word* mask,
                   Workers& workers, const Gains& gains, const Gains& with_copies) {
  Route route{&segment, 0, 0, 0, 0};
  route.mask = mask;
  const std::vector<Word> far = mask != nullptr ? far_queries(route, queries) : std::vector<Word>();
  if (mask != nullptr)
    queries = {far.data(), static_cast<Size>(far.size()) / queries.cols, queries.cols};
  const Size step = std::max<Size>(ceil_div(queries.rows, workers.size()), 1);
  std::mutex mutex;
  workers.run(ceil_div(queries.rows, step), [&](Size task) {
    const Codes own = queries.slice(task * step, std::min(step, queries.rows - task * step));
    std::vector<Candidates> truths = true_neighbours(route, own, are_stored, workers);
    for (Size q = 0; q < own.rows; ++q) {
      const BlockOrder order(segment, own[q]);
      Rehearsal rehearsal(route, own[q]);
      Candidates apart = truths[q];
      if (are_stored && leave_out_near_copies(apart)) {
        add_gains(rehearsal, apart, order, {gains}, mutex);
        add_gains(rehearsal, truths[q], order, {with_copies}, mutex);
      } else {
        add_gains(rehearsal, truths[q], order, {gains, with_copies}, mutex);
      }
    }
  });
}

}  // namespace a2lh::partitions

// Approximate search, in two rounds. A query first reads a few blocks of its nearest partitions.
// Its k-th hit among those then tells how far from it the centres of the second round may be.
//
// The second round is listed before any of it is read. So a batch can read each block once for all
// its queries, and each query still gets the answer that it would get alone.
#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <optional>
#include <vector>

#include "index/hits.hpp"
#include "partitions/blocks.hpp"

namespace a2lh::partitions {

using indexing::Hit;
using indexing::Hits;
using Answer = std::optional<Hits>;

// The partitions of a stretch of an index's positions. They never change once they are built. The
// arrays may come from a file whose checksums were not read, so a search trusts no offset.
struct Segment {
  Size first;
  Blocks centres;
  Blocks items;                  // One partition follows another, so they may share a block.
  const std::uint32_t* starts;   // The slot at which each partition begins, and then the end.
  const std::uint32_t* members;  // Each slot's position, less `first`. They ascend within a block.
  const float* margins;          // See margins.hpp for these four.
  const float* n_blocks_read;
  const float* far_margins;
  const float* usual_reaches;
  std::optional<Cells> cells;  // Without them, each item is in the partition of its nearest centre.

  [[nodiscard]] Size end() const { return first + items.n_slots; }
  [[nodiscard]] Size position_of(Size slot) const {
    return first + std::min<Size>(members[slot], items.n_slots - 1);
  }

  // Calls visit(block) for each block that holds items of the partition.
  template <class Visit>
  void for_each_block(Size partition, const Visit& visit) const {
    const Size start = starts[partition];
    const Size stop = std::min<Size>(starts[partition + 1], items.n_slots);
    if (start >= stop) return;
    for (Size block = start / kBlockItems; block * kBlockItems < stop; ++block) visit(block);
  }
};

// The mask of the slots whose positions are in the given mask.
std::vector<Word> eligible_slots(const Segment& segment, const Word* eligible);

// The blocks of the first round. More of them predict the second round better, but a batch cannot
// share them.
Size first_round_blocks(double k);

// The nearer a neighbour is, the more its centre's distance exceeds its own. So the margin grows by
// this much for each bit by which a query's reach falls short of the usual one.
constexpr double kReachSlope = 0.5;

// How to search one segment.
struct Route {
  const Segment* segment;
  Size n_first_blocks;
  double margin;
  // The margin is that of a query of the usual reach. One beyond it takes `far_margin`, and so
  // does one whose nearest items are mostly not eligible.
  double far_margin;
  double usual_reach;
  double eligible_share = 1;
  Size most_blocks = std::numeric_limits<Size>::max();  // Past this, a query gives up.
  const Word* eligible = nullptr;  // One bit for each position, which is checked for each hit.
  const Word* mask = nullptr;      // From `eligible_slots`. It changes the speed alone.
  bool is_mask_exact = false;      // Otherwise it may let through more than `eligible` does.
};

// One query's nearest items so far, with all that tie with the k-th. They are held as slots, since
// each position costs a trip to memory.
struct Candidates {
  Candidates(Size n_wanted, Size n_bits) : k(n_wanted), radius(n_bits), counts(n_bits + 1) {}

  // Counts some further hits at one distance within the radius, which may then shrink.
  void count(Size distance, Size n_hits) {
    counts[distance] += static_cast<std::uint32_t>(n_hits);
    n_within += n_hits;
    while (n_within - counts[radius] >= k) n_within -= counts[radius--];
  }

  Size k;
  Size radius;                        // The distance of the k-th hit, or n_bits until there are k.
  Size least_distance = 0;            // Nearer items do not count.
  Size n_within = 0;                  // The hits within that radius.
  std::vector<std::uint32_t> counts;  // The hits at each distance.
  // With this many hits, further ties are left out. A search must see them all, for their order.
  Size enough = std::numeric_limits<Size>::max();
  Hits hits;
};

// One thread's state, for one segment.
class Walk {
 public:
  explicit Walk(const Route& route);

  // The k nearest hits of each query, in order; or nothing, where it gives up.
  std::vector<Answer> search(Codes queries, Size k);

  // What follows are the steps of `search`, which the measure of the recall takes one by one.

  // The second round takes the partitions whose centres are nearer than the radius that this
  // leaves in `found`, plus the margin. Returns the query's reach; see margins.hpp.
  // `count`, if it is given, takes the place of reading each block.
  Size read_first_round(const Word* query, Candidates& found,
                        const std::function<void(Size block)>& count = {});
  [[nodiscard]] Size home() const { return home_; }
  [[nodiscard]] const std::vector<Size>& first_blocks() const { return first_blocks_; }

  // A query of a batch is to read a block.
  struct Visit {
    std::uint32_t block;
    std::uint32_t query;
  };
  void read(const std::vector<Visit>& visits, Codes queries, Candidates* found);
  [[nodiscard]] bool is_empty(Size block) const;

 private:
  [[nodiscard]] bool is_barred_from_home(const Word* query);
  [[nodiscard]] const Word* candidates_of(const Word* query) const;
  void list_second_round(double limit, std::uint32_t query, std::vector<Visit>& visits);
  [[nodiscard]] std::vector<Visit> by_block(const std::vector<Visit>& visits) const;
  void take_hits(Size block, const Word* eligible, Candidates& found);
  [[nodiscard]] Hits finish(Candidates& found) const;

  hamming::Kernel kernel_ = hamming::active_kernel();
  const Route& route_;
  const Segment& segment_;
  int n_digits_;
  CentreOrder order_;
  std::vector<Size> centres_;
  Size home_ = 0;  // The partition that the last query would be stored in.
  std::vector<Size> first_blocks_;
  std::vector<Visit> first_visits_;
  BlockReader readers_[2];  // One block is fetched from memory while the one before is compared.
  alignas(64) BlockDistances distances_{};
};

// The k nearest hits of each query along all the routes, in order; or nothing, where it gives up.
std::vector<Answer> search(const std::vector<Route>& routes, Codes queries, Size k);

}  // namespace a2lh::partitions

// Walks a batch of queries over stored codes, and hands on the items that are near enough.
#pragma once

#include <algorithm>
#include <vector>

#include "common/bits.hpp"
#include "common/parallel.hpp"
#include "hamming/planes.hpp"

namespace a2lh::hamming {

// The vector width of the kernel that scanned last. Tests prove the dispatch with it.
int last_vector_bits();

class Scanner {
 public:
  Scanner(const Database& database, Codes queries);

  // Offers each item from `first_item` to `end_block`, in order, to the collector of each query
  // whose `bound()` exceeds its distance: collector.add(distance, position). A bound may only fall.
  template <class Collector>
  void run(Size first_item, Size end_block, std::vector<Collector>& collectors, Workers& workers) {
    struct Context {
      Scanner* scanner;
      Collector* collectors;
    } context{this, collectors.data()};
    for (Size q = 0; q < static_cast<Size>(collectors.size()); ++q) {
      set_bound(q, collectors[q].bound());
    }
    const Report report = [](void* opaque, const Hits& hits) {
      const auto* self = static_cast<Context*>(opaque);
      self->scanner->deliver(hits, self->collectors[hits.probe]);
    };
    first_item_ = first_item;
    scan(first_item / kBlockItems, end_block, report, &context, workers);
  }

 private:
  class Pass;

  void scan(Size first_block, Size end_block, Report report, void* context, Workers& workers);
  [[nodiscard]] Size threshold_of(Size query, Size bound) const;
  void set_bound(Size query, Size bound);
  // The items of one word of the hits whose distances are below the bound.
  [[nodiscard]] Word below_bound(const Hits& hits, Size word, Size bound) const;

  template <class Collector>
  void deliver(const Hits& hits, Collector& collector) {
    const Size old_bound = collector.bound();
    const Size base = bases_[hits.probe];
    const bool rising = probes_[hits.probe].flip != 0;
    const Size first = tile_start_ + hits.first_item;
    const Size n_items = database_.n_items;
    const int n_digits = n_digits_;
    // Branching on each word would mispredict: list those that have hits first.
    Word busy = 0;
    for (Size w = 0; w < hits.n_words; ++w) busy |= static_cast<Word>(hits.mask[w] != 0) << w;
    for (; busy != 0; busy &= busy - 1) {
      const int w = lowest_bit(busy);
      Word mask = hits.mask[w];
      // At the start of a scan every item is a hit, and the bound falls fast.
      if (collector.bound() != old_bound) mask &= below_bound(hits, w, collector.bound());
      for (; mask != 0; mask &= mask - 1) {
        const int lane = lowest_bit(mask);
        const Size position = first + w * kWordBits + lane;
        if (position >= n_items) break;
        Word digits = 0;
        for (int d = n_digits - 1; d >= 0; --d) digits += digits + ((hits.score[d][w] >> lane) & 1);
        const auto score = static_cast<Size>(digits);
        const Size distance = rising ? score - base : base - score;
        // Unsigned, so that memory that changes under the scan cannot give a negative distance.
        if (static_cast<Word>(distance) < static_cast<Word>(collector.bound()) &&
            position >= first_item_) {
          collector.add(distance, position);
        }
      }
    }
    if (collector.bound() != old_bound) set_bound(hits.probe, collector.bound());
  }

  const Database& database_;
  int n_digits_ = 0;
  Size first_item_ = 0;
  Size tile_start_ = 0;
  std::vector<std::uint32_t> planes_;
  std::vector<Probe> probes_;
  std::vector<Size> bases_;  // The score at distance zero.
};

}  // namespace a2lh::hamming

// The k nearest items of one query, selected by counting: distances are small integers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "index/hits.hpp"

namespace a2lh::indexing {

// Items must arrive in order of position, which makes ties fall to the earlier item.
class Nearest {
 public:
  Nearest(Size k, Size bound) : k_(k), bound_(bound), counts_(bound + 1) {}

  // Only a distance below this can still be among the k nearest.
  [[nodiscard]] Size bound() const { return bound_; }

  void add(Size distance, Size position) {
    if (static_cast<Size>(kept_.size()) == 2 * k_ + kSlack) drop_beaten();
    kept_.push_back(hit_of(distance, position));
    ++counts_[distance];
    ++below_bound_;
    while (below_bound_ >= k_) below_bound_ -= counts_[--bound_];
  }

  // Takes in the items of a collector that saw later positions.
  void absorb(const Nearest& later) {
    for (const Hit key : later.kept_) {
      if (distance_of(key) < bound_) add(distance_of(key), position_of(key));
    }
  }

  // The answer, nearest first. This uses up the collector.
  Hits finish() {
    drop_beaten();
    return sorted_by_distance(kept_, bound_);
  }

 private:
  static constexpr Size kSlack = 64;

  void drop_beaten() {
    Size ties_wanted = k_ - below_bound_;
    Size size = 0;
    for (const Hit key : kept_) {
      const Size distance = distance_of(key);
      ties_wanted -= distance == bound_ ? 1 : 0;
      kept_[size] = key;
      size += distance < bound_ + (ties_wanted >= 0 ? 1 : 0) ? 1 : 0;
    }
    kept_.resize(size);
  }

  Size k_;
  Size bound_;
  Size below_bound_ = 0;
  std::vector<Size> counts_;
  Hits kept_;
};

}  // namespace a2lh::indexing

// The k nearest items of one query, selected by counting: distances are small integers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "common/views.hpp"

namespace a2lh::hamming {

// Items must arrive in order of position, which makes ties fall to the earlier item.
class Nearest {
 public:
  Nearest(Size k, Size bound) : k_(k), bound_(bound), counts_(bound + 1) {}

  // Only a distance below this can still be among the k nearest.
  [[nodiscard]] Size bound() const { return bound_; }

  void add(Size distance, Size position) {
    if (static_cast<Size>(kept_.size()) == 2 * k_ + kSlack) drop_beaten();
    kept_.push_back(distance << kPositionBits | position);
    ++counts_[distance];
    ++below_bound_;
    while (below_bound_ >= k_) below_bound_ -= counts_[--bound_];
  }

  // Takes in the items of a collector that saw later positions.
  void absorb(const Nearest& later) {
    for (const Size key : later.kept_) {
      if (distance_of(key) < bound_) add(distance_of(key), position_of(key));
    }
  }

  // Writes the answer, nearest first, and returns its length. This uses up the collector.
  Size write(std::int32_t* distances, Size* positions) {
    drop_beaten();
    Size rank = 0;
    for (Size d = 0; d <= bound_; ++d) {
      const Size count = counts_[d];
      counts_[d] = rank;
      rank += count;
    }
    for (const Size key : kept_) {
      const Size slot = counts_[distance_of(key)]++;
      distances[slot] = static_cast<std::int32_t>(distance_of(key));
      positions[slot] = position_of(key);
    }
    return static_cast<Size>(kept_.size());
  }

 private:
  static constexpr int kPositionBits = 42;
  static constexpr Size kSlack = 64;

  static Size distance_of(Size key) { return key >> kPositionBits; }
  static Size position_of(Size key) { return key & ((Size{1} << kPositionBits) - 1); }

  void drop_beaten() {
    Size ties_wanted = k_ - below_bound_;
    Size size = 0;
    for (const Size key : kept_) {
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
  std::vector<Size> kept_;
};

}  // namespace a2lh::hamming

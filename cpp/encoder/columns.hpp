// Which columns of the caller's rows a scaling has entries for.
//
// Wide sparse features use few of their columns, so a scaling may list those that it knows. The
// others count towards a row's length, and are then dropped.
#pragma once

#include <vector>

#include "common/views.hpp"
#include "encoder/kernel.hpp"

namespace a2lh::encoder {

class Columns {
 public:
  static constexpr Size kUnknown = -1;

  // The scaling has an entry for every column.
  explicit Columns(const Scaling& scaling);

  // Its entry i is for the column known[i], of rows that have `width` columns.
  Columns(const Scaling& scaling, const Size* known, Size width, double unknown_scale);

  [[nodiscard]] Size width() const { return width_; }
  [[nodiscard]] bool knows_all() const { return slots_.empty(); }
  [[nodiscard]] double unknown_scale() const { return unknown_scale_; }

  // The columns whose origin is not zero.
  [[nodiscard]] const std::vector<Size>& shifted() const { return shifted_; }

  // The column's entry in the scaling, or kUnknown.
  [[nodiscard]] Size entry_of(Size column) const {
    return knows_all() ? column : slots_[slot_of(column)].entry;
  }

 private:
  struct Slot {
    Size column = kUnknown;
    Size entry = kUnknown;
  };

  // The slot of a hash table that holds the column, or else the empty one where it belongs.
  [[nodiscard]] std::size_t slot_of(Size column) const {
    constexpr Word kGoldenRatio = 0x9E3779B97F4A7C15;
    std::size_t slot = (static_cast<Word>(column) * kGoldenRatio) >> shift_;
    while (slots_[slot].column != column && slots_[slot].column != kUnknown) {
      slot = (slot + 1) & (slots_.size() - 1);
    }
    return slot;
  }

  Size width_;
  double unknown_scale_ = 0;
  std::vector<Size> shifted_;
  std::vector<Slot> slots_;
  int shift_ = kWordBits - 1;
};

}  // namespace a2lh::encoder

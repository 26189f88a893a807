#include "encoder/columns.hpp"

#include <stdexcept>

namespace a2lh::encoder {

Columns::Columns(const Scaling& scaling) : width_(scaling.width) {
  for (Size column = 0; column < scaling.width; ++column) {
    if (scaling.origin[column] != 0) shifted_.push_back(column);
  }
}

Columns::Columns(const Scaling& scaling, const Size* known, Size width, double unknown_scale)
    : width_(width), unknown_scale_(unknown_scale) {
  // At least half of the slots stay empty, so that every search of the table soon ends.
  while ((Size{1} << (kWordBits - shift_)) < 2 * scaling.width) --shift_;
  slots_.resize(std::size_t{1} << (kWordBits - shift_));
  for (Size entry = 0; entry < scaling.width; ++entry) {
    const Size column = known[entry];
    if (column < 0 || column >= width || slots_[slot_of(column)].column == column) {
      throw std::invalid_argument("a known column is out of range or repeated");
    }
    slots_[slot_of(column)] = {column, entry};
    if (scaling.origin[entry] != 0) shifted_.push_back(column);
  }
}

}  // namespace a2lh::encoder

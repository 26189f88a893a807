// A segment of partitions, as the bindings of their build and of the search both take it.
#pragma once

#include "bindings/database.hpp"
#include "partitions/margins.hpp"

namespace a2lh::bindings {

// A partitions::Segment that keeps its arrays alive. They are named as they are in a file.
class Partitions {
 public:
  Partitions(Size first, Size n_bits, const py::dict& arrays);

  [[nodiscard]] const partitions::Segment& view() const { return view_; }

 private:
  Array<Word> centres_;
  Array<Word> centre_references_;
  Array<Word> planes_;
  Array<Word> references_;
  Array<std::uint32_t> starts_;
  Array<std::uint32_t> members_;
  Array<float> margins_;
  Array<float> n_blocks_read_;
  partitions::Segment view_{};
};

}  // namespace a2lh::bindings

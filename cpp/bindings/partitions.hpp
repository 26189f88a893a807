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
  template <class T>
  Array<T> kept(py::handle object) {
    auto array = object.cast<Array<T>>();
    arrays_.push_back(array);
    return array;
  }

  std::vector<py::object> arrays_;
  partitions::Segment view_{};
};

}  // namespace a2lh::bindings

#include "index/ids.hpp"

#include <pybind11/stl.h>

#include <limits>
#include <optional>
#include <utility>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "common/bits.hpp"

namespace a2lh::bindings {
namespace {

// Fewer ids than this are found sooner than another thread would hand the GIL back.
constexpr Size kManyIds = 256;

// An indexing::IdRun that keeps its arrays alive.
class IdRun {
 public:
  IdRun(Size size, std::optional<Array<Size>> ids, Size first_id, bool is_sorted,
        std::optional<Array<Size>> order)
      : ids_(std::move(ids)),
        order_(std::move(order)),
        view_{size, ids_ ? vector(*ids_, size) : nullptr, first_id, is_sorted,
              order_ ? vector(*order_, size) : nullptr} {
    require(size >= 1 && first_id <= std::numeric_limits<Size>::max() - (size - 1),
            "its ids are out of range");
  }

  [[nodiscard]] const indexing::IdRun& view() const { return view_; }

 private:
  std::optional<Array<Size>> ids_;
  std::optional<Array<Size>> order_;
  indexing::IdRun view_;
};

indexing::IdRuns runs_of(const py::tuple& objects) {
  std::vector<const indexing::IdRun*> runs;
  for (const py::handle object : objects) runs.push_back(&object.cast<const IdRun&>().view());
  return indexing::IdRuns(std::move(runs));
}

Array<Size> ids_at(const py::tuple& objects, const Array<Size>& array) {
  indexing::IdRuns runs = runs_of(objects);
  Array<Size> ids(std::vector<py::ssize_t>(array.shape(), array.shape() + array.ndim()));
  const Size* positions = aligned_data(array);
  Size* out = ids.mutable_data();
  for (Size i = 0, count = array.size(); i < count; ++i) {
    const Size position = positions[i];
    if (position < 0 || position >= runs.size()) throw py::index_error("no such position");
    out[i] = runs.id_at(position);
  }
  return ids;
}

Array<Size> find_ids(const py::tuple& objects, const Array<Size>& array) {
  const indexing::IdRuns runs = runs_of(objects);
  const Size count = array.size();
  const Size* ids = vector(array, count);
  Array<Size> positions(count);
  Size* out = positions.mutable_data();
  std::optional<Released> released;
  if (count >= kManyIds) released.emplace();
  runs.find(ids, count, out);
  released.reset();
  return positions;
}

const Word* mask_of(const Array<Word>& mask, Size n_items) {
  require(words_for(n_items) <= mask.size(), "the mask is too short");
  return vector(mask, mask.size());
}

// The runs of the ids, and the mask of the items that are not removed.
using Items = std::pair<py::tuple, std::optional<Array<Word>>>;

indexing::Items items_of(const Items& items) {
  indexing::IdRuns runs = runs_of(items.first);
  const Word* live = items.second ? mask_of(*items.second, runs.size()) : nullptr;
  return {std::move(runs), live};
}

py::tuple carry_marks(const Items& before, const Array<Word>& old_marks, const Items& after,
                      Size first, Array<Word>& new_marks) {
  indexing::Items old_items = items_of(before);
  indexing::Items new_items = items_of(after);
  require(first >= 0 && first <= new_items.ids.size(), "the position is out of range");
  const Word* marks = mask_of(old_marks, old_items.ids.size());
  mask_of(new_marks, new_items.ids.size());
  std::vector<Size> left;
  Size n_paired = 0;
  run_released(1, [&, out = new_marks.mutable_data()](Workers&) {
    n_paired = indexing::carry_marks(old_items, marks, new_items, first, out, left);
  });
  return py::make_tuple(n_paired, to_array(std::move(left)));
}

}  // namespace

void register_ids(py::module_& module) {
  sealed_class<IdRun>(module, "IdRun")
      .def_static("of", [](Size size, std::optional<Array<Size>> ids, Size first_id, bool is_sorted,
                           std::optional<Array<Size>> order) {
        return std::make_unique<IdRun>(size, std::move(ids), first_id, is_sorted, std::move(order));
      });
  module.def("ids_at", ids_at);
  module.def("find_ids", find_ids);
  module.def("carry_marks", carry_marks, py::arg("before"), py::arg("old_marks"), py::arg("after"),
             py::arg("first"), py::arg("new_marks").noconvert());
}

}  // namespace a2lh::bindings

#include <pybind11/stl.h>

#include <memory>
#include <mutex>

#include "bindings/database.hpp"
#include "bindings/partitions.hpp"
#include "bindings/topics.hpp"
#include "index/components.hpp"
#include "index/search.hpp"
#include "index/self_join.hpp"
#include "index/weighted.hpp"

namespace a2lh::bindings {
namespace {

using indexing::Offset;

// An indexing::Segment that keeps its arrays alive. They are named as they are in a file.
class Segment {
 public:
  Segment(Size first, const py::dict& arrays)
      : rows_(arrays["rows"].cast<Array<Word>>()),
        entries_(arrays["entries"].cast<Array<Word>>()),
        offsets_(arrays["offsets"].cast<Array<Offset>>()),
        members_(arrays["members"].cast<Array<Offset>>()),
        starts_(arrays["starts"].cast<Array<Offset>>()),
        view_{{list_of(arrays["order"]), list_of(arrays["key_bits"])}, first, members_.size(), {}} {
    const indexing::Layout& layout = view_.layout;
    const Codes rows = codes_of(rows_, layout.n_bits());
    const Codes entries = matrix(entries_);
    const bool merges_copies = starts_.size() > 0;
    require(view_.count >= 1 && view_.count <= indexing::kMaxSegmentItems && rows.rows >= 1 &&
                (merges_copies ? rows.rows <= view_.count : rows.rows == view_.count) &&
                entries.rows == layout.n_tables() - 1 && entries.cols == rows.rows,
            "the arrays of its tables do not go together");
    view_.arrays = {rows, entries, vector(offsets_, layout.first_offset(layout.n_tables())),
                    vector(members_, view_.count),
                    merges_copies ? vector(starts_, rows.rows + 1) : nullptr};
  }

  [[nodiscard]] const indexing::Segment& view() const { return view_; }

 private:
  static std::vector<Size> list_of(py::handle object) {
    const auto array = object.cast<Array<Size>>();
    const Size* values = vector(array, array.size());
    return {values, values + array.size()};
  }

  Array<Word> rows_;
  Array<Word> entries_;
  Array<Offset> offsets_;
  Array<Offset> members_;
  Array<Offset> starts_;
  indexing::Segment view_;
};

// NumPy allocates the arrays, since it asks for huge pages, on which a lookup is much faster.
py::dict build_segment(const Database& database, Size first, Size count, Size n_threads) {
  require(first >= 0 && count >= 1 && count <= indexing::kMaxSegmentItems &&
              first <= database.view().n_items - count,
          "the segment is out of range");
  std::unique_ptr<indexing::SegmentBuilder> builder;
  run_released(n_threads, [&](Workers& workers) {
    builder = std::make_unique<indexing::SegmentBuilder>(database.view(), first, count, workers);
  });
  const indexing::Layout& layout = builder->layout();
  const Output<Word> rows(builder->n_rows(), words_for(layout.n_bits()));
  const Output<Word> entries(layout.n_tables() - 1, builder->n_rows());
  Array<Offset> offsets(layout.first_offset(layout.n_tables()));
  Array<Offset> members(count);
  Array<Offset> starts(builder->merges_copies() ? builder->n_rows() + 1 : 0);
  const indexing::SegmentArrays<Word, Offset> out{rows.view, entries.view, offsets.mutable_data(),
                                                  members.mutable_data(), starts.mutable_data()};
  run_released(n_threads, [&](Workers& workers) { builder->fill(out, workers); });
  return py::dict(py::arg("order") = to_array(std::vector(layout.order())),
                  py::arg("key_bits") = to_array(std::vector(layout.key_bits())),
                  py::arg("rows") = rows.array, py::arg("entries") = entries.array,
                  py::arg("offsets") = offsets, py::arg("members") = members,
                  py::arg("starts") = starts);
}

std::atomic<Size> last_helped_by_tables{0};
std::atomic<Size> last_helped_by_partitions{0};

// Some codes of a database, and their positions there.
using Subset = std::optional<std::pair<py::object, Array<Size>>>;

// An indexing::Index that keeps its parts alive.
class Index {
 public:
  // `is_prepared` says that the mask is a filter that many searches will use. `earlier` is a view
  // of the same items, which let through every one of them that is eligible now.
  Index(py::object database, py::tuple segments, py::tuple partitions, Size n_eligible,
        bool is_prepared, Subset subset, const Index* earlier)
      : database_(std::move(database)),
        segments_(std::move(segments)),
        partitions_(std::move(partitions)),
        n_eligible_(n_eligible),
        is_prepared_(is_prepared),
        subset_(std::move(subset)) {
    view_.database = database_.cast<const Database&>().view();
    Size end = 0;
    for (const py::handle object : segments_) {
      const indexing::Segment& segment = object.cast<const Segment&>().view();
      require(segment.first == end && segment.layout.n_bits() == n_bits(),
              "its tables are out of place");
      view_.segments.push_back(&segment);
      end += segment.count;
    }
    require(end <= view_.database.n_items, "its tables cover more items than it has");
    end = 0;
    for (const py::handle object : partitions_) {
      const partitions::Segment& segment = object.cast<const Partitions&>().view();
      require(segment.first == end && segment.items.n_bits == n_bits(),
              "its partitions are out of place");
      partition_views_.push_back(&segment);
      end = segment.end();
    }
    require(end <= view_.database.n_items, "its partitions cover more items than it has");
    require(n_eligible >= 0 && n_eligible <= view_.database.n_items, "the count is out of range");
    if (subset_) take_subset(subset_->first.cast<const Database&>().view(), subset_->second);
    masks_.resize(partition_views_.size());
    if (earlier != nullptr) take_masks_of(*earlier);
  }

  py::tuple nearest(const Array<Word>& array, Size k, double recall, Size n_threads) {
    const Codes queries = codes_of(array, n_bits());
    require(k >= 0 && k <= n_eligible_, "k is out of range");
    const Output<std::int32_t> distances(queries.rows, k);
    const Output<Size> positions(queries.rows, k);
    if (k > 0) {
      run(request_for(queries, k, recall), n_threads, [&](Size q, indexing::Hits&& hits) {
        require_count(hits, k);
        write(hits, distances.view[q], positions.view[q]);
      });
    }
    return py::make_tuple(distances.array, positions.array);
  }

  // The k cheapest of each query's `shortlist` nearest items, as costs and positions.
  py::tuple nearest_weighted(const Array<Word>& array, const Array<double>& value_array, Size k,
                             Size shortlist, double recall, Size n_threads) {
    const Codes queries = codes_of(array, n_bits());
    const Matrix<const double> values = matrix(value_array);
    require(values.rows == queries.rows && values.cols == n_bits(), "the values do not fit");
    require(k >= 0 && k <= shortlist && shortlist <= n_eligible_, "k is out of range");
    const Output<float> costs(queries.rows, k);
    const Output<Size> positions(queries.rows, k);
    if (k > 0) {
      run(request_for(queries, shortlist, recall), n_threads, [&](Size q, indexing::Hits&& hits) {
        require_count(hits, shortlist);
        indexing::rank_by_weights(view_.database, values[q], std::move(hits), k, costs.view[q],
                                  positions.view[q]);
      });
    }
    return py::make_tuple(costs.array, positions.array);
  }

  // Offsets, distances and positions; or None, if there are more than `most_hits`.
  [[nodiscard]] py::object within(const Array<Word>& array, Size radius,
                                  const std::optional<Array<Size>>& after, Size most_hits,
                                  Size n_threads) const {
    const Codes queries = codes_of(array, n_bits());
    require(radius >= 0 && radius <= n_bits(), "the radius is out of range");
    require(!after || !subset_, "a join takes no subset");
    std::vector<indexing::Hits> each(queries.rows);
    try {
      run({queries, indexing::kAll, radius, after ? vector(*after, queries.rows) : nullptr,
           most_hits},
          n_threads, [&](Size q, indexing::Hits&& hits) { each[q] = std::move(hits); });
    } catch (const indexing::TooManyHits&) {
      return py::none();
    }
    std::vector<Size> offsets{0};
    for (const indexing::Hits& hits : each)
      offsets.push_back(offsets.back() + static_cast<Size>(hits.size()));
    Array<std::int32_t> distances(offsets.back());
    Array<Size> positions(offsets.back());
    run_released(1, [&, d = distances.mutable_data(), p = positions.mutable_data()](Workers&) {
      for (Size q = 0; q < queries.rows; ++q)
        write(std::exchange(each[q], {}), d + offsets[q], p + offsets[q]);
    });
    return py::make_tuple(to_array(std::move(offsets)), distances, positions);
  }

 private:
  [[nodiscard]] Size n_bits() const { return view_.database.n_bits; }

  // The slots of one segment that were eligible when it was made. Only narrowing keeps it valid.
  struct SlotMask {
    std::shared_ptr<const std::vector<Word>> words;
    bool is_exact = false;
  };

  // The positions must ascend, so the ends bound them all.
  void take_subset(const hamming::Database& subset, const Array<Size>& array) {
    const Size* positions = vector(array, subset.n_items);
    require(subset.n_bits == n_bits() && view_.database.eligible != nullptr,
            "the subset has other codes, or no mask");
    require(subset.n_items == 0 ||
                (positions[0] >= 0 && positions[subset.n_items - 1] < view_.database.n_items),
            "the subset is out of range");
    view_.subset = subset;
    view_.subset_positions = positions;
  }

  void take_masks_of(const Index& earlier) {
    const std::scoped_lock lock(earlier.masks_mutex_);
    unmasked_nanoseconds_ = earlier.unmasked_nanoseconds_;
    for (std::size_t i = 0; i < std::min(masks_.size(), earlier.masks_.size()); ++i) {
      if (partition_views_[i] == earlier.partition_views_[i]) masks_[i] = {earlier.masks_[i].words};
    }
  }

  indexing::Request request_for(Codes queries, Size k, double recall) {
    indexing::Request request{queries, k, n_bits()};
    const Size n_items = view_.database.n_items;
    const Size n_scanned = subset_ ? view_.subset.n_items : n_items;
    request.plan =
        partitions::plan_search(partition_views_, k, recall, n_items, n_eligible_, n_scanned);
    if (view_.database.eligible == nullptr || request.plan.routes.empty()) return request;
    const std::scoped_lock lock(masks_mutex_);
    make_masks_if_repaid(request.plan.nanoseconds * static_cast<double>(queries.rows));
    for (std::size_t i = 0; i < masks_.size(); ++i) {
      partitions::Route& route = request.plan.routes[i];
      route.eligible = view_.database.eligible;
      route.mask = masks_[i].words ? masks_[i].words->data() : nullptr;
      route.is_mask_exact = masks_[i].is_exact;
    }
    return request;
  }

  // A mask takes about a nanosecond for each item. It is made by a search that repays it alone, or
  // after many have gone without it. Once it is made it stays, so a search may keep its address.
  void make_masks_if_repaid(double nanoseconds) {
    constexpr double kPatience = 200;  // So the searches that wait for a mask are rare.
    double cost = 0;
    for (std::size_t i = 0; i < masks_.size(); ++i) {
      if (!masks_[i].words) cost += static_cast<double>(partition_views_[i]->items.n_slots);
    }
    if (cost == 0) return;
    unmasked_nanoseconds_ += nanoseconds;
    if (!is_prepared_ && nanoseconds < cost && unmasked_nanoseconds_ < kPatience * cost) return;
    unmasked_nanoseconds_ = 0;
    for (std::size_t i = 0; i < masks_.size(); ++i) {
      if (masks_[i].words) continue;
      auto words = partitions::eligible_slots(*partition_views_[i], view_.database.eligible);
      masks_[i] = {std::make_shared<const std::vector<Word>>(std::move(words)), true};
    }
  }

  static void require_count(const indexing::Hits& hits, Size k) {
    if (static_cast<Size>(hits.size()) != k)
      throw std::invalid_argument("too few items were found");
  }

  void run(const indexing::Request& request, Size n_threads,
           const std::function<void(Size, indexing::Hits&&)>& answer) const {
    run_released(n_threads, [&](Workers& workers) {
      const indexing::Helped helped = indexing::search(view_, request, workers, answer);
      last_helped_by_tables = helped.by_tables;
      last_helped_by_partitions = helped.by_partitions;
    });
  }

  static void write(const indexing::Hits& hits, std::int32_t* distances, Size* positions) {
    for (const indexing::Hit hit : hits) {
      *distances++ = static_cast<std::int32_t>(indexing::distance_of(hit));
      *positions++ = indexing::position_of(hit);
    }
  }

  py::object database_;
  py::tuple segments_;
  py::tuple partitions_;
  Size n_eligible_;
  bool is_prepared_;
  Subset subset_;
  indexing::Index view_;
  std::vector<const partitions::Segment*> partition_views_;
  // It guards the next two where Python has no GIL. Its holder never calls Python or detaches from
  // it, so neither a fork nor the garbage collector can stop a thread that holds it.
  mutable std::mutex masks_mutex_;
  std::vector<SlotMask> masks_;
  double unmasked_nanoseconds_ = 0;
};

// Rows of the left position, the distance and the right position; or None.
py::object self_join(const Segment& segment, Size radius, Size most_pairs, Size n_threads) {
  require(radius >= 0 && radius <= segment.view().layout.n_bits(), "the radius is out of range");
  std::optional<std::vector<indexing::Pair>> pairs;
  run_released(n_threads, [&](Workers& workers) {
    pairs = indexing::self_join(segment.view(), radius, most_pairs, workers);
  });
  if (!pairs) return py::none();
  const Output<Size> out(3, static_cast<Size>(pairs->size()));
  for (Size i = 0; i < out.view.cols; ++i) {
    out.view[0][i] = (*pairs)[i].left;
    out.view[1][i] = (*pairs)[i].distance;
    out.view[2][i] = (*pairs)[i].right;
  }
  return out.array;
}

py::tuple distinct(const Array<Word>& array) {
  const Codes codes = matrix(array);
  require(codes.cols > 0, "the codes are empty");
  std::unique_ptr<indexing::Distinct> found;
  run_released(
      1, [&](Workers& workers) { found = std::make_unique<indexing::Distinct>(codes, workers); });
  return py::make_tuple(to_array(std::move(found->numbers)), to_array(std::move(found->firsts)));
}

// Joins the components of each pair, and leaves every item pointing at its root.
void connect(Array<Size>& parent_array, const Array<Size>& left_array,
             const Array<Size>& right_array) {
  const Size count = parent_array.size();
  vector(parent_array, count);
  Size* parents = parent_array.mutable_data();
  const Size* left = vector(left_array, left_array.size());
  const Size* right = vector(right_array, left_array.size());
  for (Size i = 0; i < count; ++i)
    require(parents[i] >= 0 && parents[i] <= i, "a parent is out of range");
  for (Size i = 0; i < left_array.size(); ++i) {
    require(std::min(left[i], right[i]) >= 0 && std::max(left[i], right[i]) < count,
            "an item is out of range");
    indexing::connect(parents, left[i], right[i]);
  }
  for (Size i = 0; i < count; ++i) parents[i] = parents[parents[i]];
}

}  // namespace

void register_index(py::module_& module) {
  module.attr("MAX_SEGMENT_ITEMS") = indexing::kMaxSegmentItems;
  sealed_class<Segment>(module, "Segment").def_static("of", [](Size first, const py::dict& arrays) {
    return std::make_unique<Segment>(first, arrays);
  });
  sealed_class<Index>(module, "Index")
      .def_static("of",
                  [](py::object database, py::tuple segments, py::tuple partitions, Size n_eligible,
                     bool is_prepared, Subset subset, const Index* earlier) {
                    return std::make_unique<Index>(std::move(database), std::move(segments),
                                                   std::move(partitions), n_eligible, is_prepared,
                                                   std::move(subset), earlier);
                  })
      .def("nearest", &Index::nearest)
      .def("nearest_weighted", &Index::nearest_weighted)
      .def("within", &Index::within, py::arg("queries"), py::arg("radius"), py::arg("after"),
           py::arg("most_hits"), py::arg("n_threads"));
  module.def("build_segment", build_segment);
  module.def("self_join", self_join);
  module.def("distinct", distinct);
  module.def("connect", connect, py::arg("parents").noconvert(), py::arg("left"), py::arg("right"));
  module.def("assume_scan_cost", indexing::assume_scan_cost);
  // How many queries of the last search each structure helped. Tests prove the choice with these.
  module.def("last_helped_by_tables", [] { return last_helped_by_tables.load(); });
  module.def("last_helped_by_partitions", [] { return last_helped_by_partitions.load(); });
}

}  // namespace a2lh::bindings

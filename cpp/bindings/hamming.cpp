#include <pybind11/stl.h>

#include <algorithm>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "common/bits.hpp"
#include "hamming/repeats.hpp"
#include "hamming/scanner.hpp"
#include "hamming/search.hpp"

namespace a2lh::bindings {
namespace {

using hamming::kBlockItems;
using hamming::kPlaneWords;

Codes codes_of(const Array<Word>& array, Size n_bits) {
  const Codes codes = matrix(array);
  require(codes.cols == words_for(n_bits), "the codes have the wrong width");
  return codes;
}

void require_blocks(const Array<Word>& blocks, Size n_bits) {
  require(n_bits >= 1 && n_bits <= hamming::kMaxBits, "n_bits is out of range");
  require(blocks.ndim() == 3 && blocks.shape(1) == n_bits && blocks.shape(2) == kPlaneWords,
          "the bit planes have the wrong shape");
}

// A hamming::Database that keeps its arrays alive.
class Database {
 public:
  Database(std::vector<Array<Word>> chunks, Size n_items, Size n_bits,
           std::optional<Array<Word>> eligible)
      : chunks_(std::move(chunks)), eligible_(std::move(eligible)) {
    require(n_bits >= 1 && n_bits <= hamming::kMaxBits, "n_bits is out of range");
    Size n_blocks = 0;
    for (const Array<Word>& chunk : chunks_) {
      require_blocks(chunk, n_bits);
      if (n_blocks == 0) view_.chunk_blocks = chunk.shape(0);
      require(chunk.shape(0) > 0 && chunk.shape(0) <= view_.chunk_blocks &&
                  n_blocks % view_.chunk_blocks == 0,
              "only the last chunk may be short");
      view_.chunks.push_back(aligned_data(chunk));
      n_blocks += chunk.shape(0);
    }
    require(n_items >= 0 && n_items <= n_blocks * kBlockItems, "the chunks hold too few items");
    view_.n_items = n_items;
    view_.n_bits = n_bits;
    if (eligible_) {
      require(eligible_->size() >= view_.n_blocks() * kPlaneWords, "the mask is too short");
      view_.eligible = aligned_data(*eligible_);
    }
  }

  [[nodiscard]] const hamming::Database& view() const { return view_; }

 private:
  std::vector<Array<Word>> chunks_;
  std::optional<Array<Word>> eligible_;
  hamming::Database view_;
};

template <class Search>
py::tuple top_k(Codes queries, Size k, Size n_threads, const Search& search) {
  const Output<std::int32_t> distances(queries.rows, k);
  const Output<Size> positions(queries.rows, k);
  if (k > 0) {
    run_released(n_threads, [&](Workers& workers) {
      search(hamming::Neighbours{distances.view, positions.view}, workers);
    });
  }
  return py::make_tuple(distances.array, positions.array);
}

py::tuple search(const Database& database, const Array<Word>& array, Size k, Size n_threads) {
  const Codes queries = codes_of(array, database.view().n_bits);
  require(k >= 0 && k <= database.view().n_items, "k is out of range");
  return top_k(queries, k, n_threads, [&](hamming::Neighbours out, Workers& workers) {
    hamming::search(database.view(), queries, out, workers);
  });
}

py::tuple search_repeats(const hamming::Repeats& repeats, const Array<Word>& array, Size k,
                         Size n_threads) {
  const Codes queries = codes_of(array, repeats.n_bits());
  require(k >= 0 && k <= repeats.depth(), "k is out of range");
  return top_k(queries, k, n_threads, [&](hamming::Neighbours out, Workers& workers) {
    repeats.search(queries, out, workers);
  });
}

std::optional<hamming::Repeats> find_repeats(const Database& database) {
  std::optional<hamming::Repeats> repeats;
  run_released(
      1, [&](Workers& workers) { repeats = hamming::Repeats::build(database.view(), workers); });
  return repeats;
}

Codes range_queries(const Database& database, const Array<Word>& array, Size radius) {
  require(radius >= 0 && radius <= database.view().n_bits, "the radius is out of range");
  return codes_of(array, database.view().n_bits);
}

Array<Size> count_in_range(const Database& database, const Array<Word>& array, Size radius,
                           Size n_threads) {
  const Codes queries = range_queries(database, array, radius);
  Array<Size> counts(queries.rows);
  run_released(n_threads, [&, out = counts.mutable_data()](Workers& workers) {
    hamming::count_in_range(database.view(), queries, radius, out, workers);
  });
  return counts;
}

py::tuple collect_in_range(const Database& database, const Array<Word>& array, Size radius,
                           const Array<Size>& offset_array, Size n_threads) {
  const Codes queries = range_queries(database, array, radius);
  const Size* offsets = vector(offset_array, queries.rows + 1);
  require(offsets[0] == 0 && std::is_sorted(offsets, offsets + queries.rows + 1),
          "the offsets must rise from zero");
  Array<std::int32_t> distances(offsets[queries.rows]);
  Array<Size> positions(offsets[queries.rows]);
  run_released(
      n_threads, [&, d = distances.mutable_data(), p = positions.mutable_data()](Workers& workers) {
        hamming::collect_in_range(database.view(), queries, radius, offsets, d, p, workers);
      });
  return py::make_tuple(distances, positions);
}

Array<Word> read_codes(const Database& database, const Array<Size>& array) {
  const Size* positions = vector(array, array.size());
  require(std::all_of(positions, positions + array.size(),
                      [&](Size at) { return at >= 0 && at < database.view().n_items; }),
          "a position is out of range");
  const Output<Word> codes(array.size(), words_for(database.view().n_bits));
  run_released(1, [&](Workers&) { hamming::read_codes(database.view(), positions, codes.view); });
  return codes.array;
}

void write_planes(const Array<Word>& array, Size n_bits, Size first, Array<Word>& blocks) {
  require_blocks(blocks, n_bits);
  const Codes codes = codes_of(array, n_bits);
  require(first >= 0 && first <= blocks.shape(0) * kBlockItems - codes.rows,
          "the codes do not fit in the blocks");
  aligned_data(blocks);
  run_released(1, [&, out = blocks.mutable_data()](Workers&) {
    hamming::write_planes(codes, n_bits, first, out);
  });
}

Array<std::int32_t> distance_matrix(const Array<Word>& a, const Array<Word>& b, Size n_threads) {
  const Codes left = matrix(a);
  const Codes right = matrix(b);
  require(left.cols == right.cols && left.cols > 0, "the codes differ in width");
  const Output<std::int32_t> out(left.rows, right.rows);
  run_released(n_threads,
               [&](Workers& workers) { hamming::distance_matrix(left, right, out.view, workers); });
  return out.array;
}

}  // namespace

void register_hamming(py::module_& module) {
  module.attr("BLOCK_ITEMS") = kBlockItems;
  module.attr("MAX_BITS") = hamming::kMaxBits;
  sealed_class<hamming::Repeats>(module, "Repeats")
      .def_property_readonly("depth", [](const hamming::Repeats& self) { return self.depth(); })
      .def_property_readonly("nbytes", [](const hamming::Repeats& self) { return self.n_bytes(); })
      .def("search", search_repeats);
  sealed_class<Database>(module, "Database")
      .def_static("of",
                  [](std::vector<Array<Word>> chunks, Size n_items, Size n_bits,
                     std::optional<Array<Word>> eligible) {
                    return std::make_unique<Database>(std::move(chunks), n_items, n_bits,
                                                      std::move(eligible));
                  })
      .def("search", search)
      .def("count_in_range", count_in_range)
      .def("collect_in_range", collect_in_range)
      .def("read_codes", read_codes)
      .def("find_repeats", find_repeats);
  module.def("write_planes", write_planes, py::arg("codes"), py::arg("n_bits"), py::arg("first"),
             py::arg("blocks").noconvert());
  module.def("distance_matrix", distance_matrix);
  module.def("last_vector_bits", hamming::last_vector_bits);
}

}  // namespace a2lh::bindings

#include <pybind11/stl.h>

#include <algorithm>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "bindings/database.hpp"
#include "bindings/topics.hpp"
#include "hamming/distances.hpp"
#include "hamming/scanner.hpp"

namespace a2lh::bindings {
namespace {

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

void lengthen_planes(const Array<Word>& blocks, Size n_bits, Array<Word>& out) {
  require_blocks(blocks, n_bits);
  require_long_planes(out, n_bits);
  const Size n_blocks = blocks.shape(0);
  require(out.shape(0) == 1 && out.shape(2) == n_blocks * kPlaneWords, "the lengths differ");
  const hamming::Stripe stripe{aligned_data(out), out.shape(2), n_blocks, n_bits,
                               hamming::digits_for(n_bits)};
  run_released(1, [&, in = aligned_data(blocks), planes = out.mutable_data()](Workers&) {
    hamming::active_kernel().lengthen(in, stripe, planes);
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
  sealed_class<Database>(module, "Database")
      .def_static("of",
                  [](std::vector<Array<Word>> chunks, Size n_items, Size n_bits,
                     std::optional<Array<Word>> eligible) {
                    return std::make_unique<Database>(std::move(chunks), n_items, n_bits,
                                                      std::move(eligible));
                  })
      .def("read_codes", read_codes);
  module.def("write_planes", write_planes, py::arg("codes"), py::arg("n_bits"), py::arg("first"),
             py::arg("blocks").noconvert());
  module.def("lengthen_planes", lengthen_planes, py::arg("blocks"), py::arg("n_bits"),
             py::arg("out").noconvert());
  module.def("distance_matrix", distance_matrix);
  module.def("last_vector_bits", hamming::last_vector_bits);
}

}  // namespace a2lh::bindings

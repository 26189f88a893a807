#include "bindings/partitions.hpp"

#include "bindings/topics.hpp"
#include "index/segment.hpp"
#include "partitions/clustering.hpp"

namespace a2lh::bindings {
namespace {

using partitions::Gains;
using partitions::kColumns;
using partitions::kRows;

partitions::Blocks blocks_of(const Array<Word>& planes, const Array<Word>& references, Size n_slots,
                             Size n_bits) {
  require(n_bits >= 1 && n_bits <= hamming::kMaxBits, "n_bits is out of range");
  const Codes codes = codes_of(references, n_bits);
  const bool holds_slots = n_slots >= 1 && n_slots <= indexing::kMaxSegmentItems &&
                           codes.rows == ceil_div(n_slots, kBlockItems);
  const bool has_planes = planes.ndim() == 3 && planes.shape(0) == codes.rows &&
                          planes.shape(1) == partitions::planes_per_block(n_bits) &&
                          planes.shape(2) == kPlaneWords;
  require(holds_slots && has_planes, "the arrays of its partitions do not go together");
  return {aligned_data(planes), codes, n_slots, n_bits};
}

const float* table_of(const Array<float>& array) {
  const Matrix<const float> table = matrix(array);
  require(table.rows == kRows && table.cols == kColumns, "its margins have the wrong shape");
  return table.data;
}

void pack_blocks(const Array<Word>& array, Size n_bits, Array<Word>& planes,
                 Array<Word>& references) {
  const Codes codes = codes_of(array, n_bits);
  const Size n_blocks = blocks_of(planes, references, codes.rows, n_bits).size();
  const Matrix<Word> out{references.mutable_data(), n_blocks, codes.cols};
  Word* words = planes.mutable_data();
  run_released(1, [&](Workers&) { partitions::pack_blocks(codes, n_bits, words, out); });
}

Array<std::uint32_t> assign(const Array<Word>& planes, const Array<Word>& references,
                            Size n_centres, Size n_bits, const Array<Word>& array, Size n_threads) {
  const partitions::Blocks centres = blocks_of(planes, references, n_centres, n_bits);
  const Codes codes = codes_of(array, n_bits);
  Array<std::uint32_t> labels(codes.rows);
  std::uint32_t* out = labels.mutable_data();
  run_released(n_threads,
               [&](Workers& workers) { partitions::assign(centres, codes, workers, out); });
  return labels;
}

void move_centres(Array<Word>& centre_array, const Array<Word>& array,
                  const Array<std::uint32_t>& label_array, Size n_threads) {
  const Codes codes = matrix(array);
  require(matrix(centre_array).cols == codes.cols, "the centres have the wrong width");
  const Matrix<Word> centres{centre_array.mutable_data(), centre_array.shape(0), codes.cols};
  const std::uint32_t* labels = vector(label_array, codes.rows);
  for (Size i = 0; i < codes.rows; ++i) require(labels[i] < centres.rows, "a label is too high");
  run_released(n_threads, [&](Workers& workers) {
    partitions::move_centres(codes, labels, centres, workers);
  });
}

Array<Size> chain(const Array<Word>& array) {
  const Codes centres = matrix(array);
  std::vector<Size> order;
  run_released(1, [&](Workers& workers) { order = partitions::chain(centres, workers); });
  return to_array(std::move(order));
}

// The three matrices of partitions::Gains, one below the other.
Array<Size> measure_gains(const Partitions& segment, const Array<Word>& array, bool ignores_copies,
                          Size n_threads) {
  const Codes queries = codes_of(array, segment.view().items.n_bits);
  const Output<Size> out(3 * kRows, Gains::kBins);
  std::fill(out.view[0], out.view[3 * kRows], 0);
  const Gains gains{out.view.slice(0, kRows), out.view.slice(kRows, kRows),
                    out.view.slice(2 * kRows, kRows)};
  run_released(n_threads, [&](Workers& workers) {
    partitions::measure_gains(segment.view(), queries, ignores_copies, workers, gains);
  });
  return out.array;
}

}  // namespace

Partitions::Partitions(Size first, Size n_bits, const py::dict& arrays)
    : centres_(arrays["centres"].cast<Array<Word>>()),
      centre_references_(arrays["centre_references"].cast<Array<Word>>()),
      planes_(arrays["planes"].cast<Array<Word>>()),
      references_(arrays["references"].cast<Array<Word>>()),
      starts_(arrays["starts"].cast<Array<std::uint32_t>>()),
      members_(arrays["members"].cast<Array<std::uint32_t>>()),
      margins_(arrays["margins"].cast<Array<float>>()),
      n_blocks_read_(arrays["n_blocks_read"].cast<Array<float>>()) {
  view_.first = first;
  view_.centres = blocks_of(centres_, centre_references_, starts_.size() - 1, n_bits);
  view_.items = blocks_of(planes_, references_, members_.size(), n_bits);
  view_.starts = vector(starts_, starts_.size());
  view_.members = vector(members_, members_.size());
  view_.margins = table_of(margins_);
  view_.n_blocks_read = table_of(n_blocks_read_);
}

void register_partitions(py::module_& module) {
  module.attr("MARGINS_SHAPE") = py::make_tuple(kRows, kColumns);
  module.attr("COLUMNS_PER_HALVING") = partitions::kColumnsPerHalving;
  sealed_class<Partitions>(module, "Partitions")
      .def_static("of",
                  [](Size first, Size n_bits, const py::dict& arrays) {
                    return std::make_unique<Partitions>(first, n_bits, arrays);
                  })
      .def("measure_gains", measure_gains);
  module.def("pack_blocks", pack_blocks, py::arg("codes"), py::arg("n_bits"),
             py::arg("planes").noconvert(), py::arg("references").noconvert());
  module.def("assign_to_centres", assign);
  module.def("move_centres", move_centres, py::arg("centres").noconvert(), py::arg("codes"),
             py::arg("labels"), py::arg("n_threads"));
  module.def("chain_centres", chain);
}

}  // namespace a2lh::bindings

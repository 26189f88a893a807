#include "bindings/partitions.hpp"

#include <pybind11/stl.h>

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

partitions::Cells cells_of(const Array<Word>& planes, const Array<Word>& references,
                           const Array<Word>& candidate_array, Size n_centres, Size n_bits) {
  const Matrix<const Word> candidates = matrix(candidate_array);
  require(candidates.cols == ceil_div(n_centres, kBlockItems) * kPlaneWords,
          "its cells do not go with its centres");
  return {blocks_of(planes, references, candidates.rows, n_bits), candidates};
}

Array<Word> choose_candidates(const Array<Word>& cell_array, const Array<Word>& centre_array,
                              Size count, Size n_threads) {
  const Codes cells = matrix(cell_array);
  const Codes centres = matrix(centre_array);
  require(cells.cols == centres.cols, "the centres have the wrong width");
  require(count >= 1 && count <= centres.rows, "the count is out of range");
  const Output<Word> out(cells.rows, ceil_div(centres.rows, kBlockItems) * kPlaneWords);
  run_released(n_threads, [&](Workers& workers) {
    partitions::choose_candidates(cells, centres, count, workers, out.view);
  });
  return out.array;
}

Array<std::uint32_t> assign_through_cells(const Array<Word>& planes, const Array<Word>& references,
                                          const Array<Word>& candidates,
                                          const Array<Word>& centre_array, Size n_bits,
                                          const Array<Word>& array, Size n_threads) {
  const Codes centres = codes_of(centre_array, n_bits);
  const partitions::Cells cells = cells_of(planes, references, candidates, centres.rows, n_bits);
  const Codes codes = codes_of(array, n_bits);
  require(codes.rows <= indexing::kMaxSegmentItems, "there are too many codes");
  Array<std::uint32_t> labels(codes.rows);
  std::uint32_t* out = labels.mutable_data();
  run_released(n_threads,
               [&](Workers& workers) { partitions::assign(cells, centres, codes, workers, out); });
  return labels;
}

const std::uint32_t* labels_of(const Array<std::uint32_t>& array, Size count, Size n_centres) {
  const std::uint32_t* labels = vector(array, count);
  require(std::all_of(labels, labels + count, [&](Size label) { return label < n_centres; }),
          "a label is too high");
  return labels;
}

partitions::Slots slots_of(Array<Word>& rows, Array<std::uint32_t>& members, Size n_words) {
  const Codes codes = matrix(rows);
  vector(members, members.size());
  require(
      codes.rows == ceil_div(members.size(), kBlockItems) && codes.cols >= kBlockItems * n_words,
      "the slots do not hold the codes");
  return {{rows.mutable_data(), codes.rows, codes.cols}, members.mutable_data(), members.size()};
}

void scatter(const Array<Word>& array, const Array<std::uint32_t>& label_array, Size first,
             Array<Size>& next_slots, Array<Word>& rows, Array<std::uint32_t>& members) {
  const Codes codes = matrix(array);
  vector(next_slots, next_slots.size());
  const std::uint32_t* labels = labels_of(label_array, codes.rows, next_slots.size());
  const partitions::Slots slots = slots_of(rows, members, codes.cols);
  run_released(1, [&, next = next_slots.mutable_data()](Workers&) {
    partitions::scatter(codes, labels, first, next, slots);
  });
}

void pack_slots(Array<Word>& rows, Array<std::uint32_t>& members, Size n_bits, Array<Word>& planes,
                Array<Word>& references, Size n_threads) {
  const Size n_blocks = blocks_of(planes, references, members.size(), n_bits).size();
  const partitions::Slots slots = slots_of(rows, members, words_for(n_bits));
  const Matrix<Word> out{references.mutable_data(), n_blocks, words_for(n_bits)};
  run_released(n_threads, [&, words = planes.mutable_data()](Workers& workers) {
    partitions::pack_slots(slots, n_bits, workers, words, out);
  });
}

void move_centres(Array<Word>& centre_array, const Array<Word>& array,
                  const Array<std::uint32_t>& label_array, Size n_threads) {
  const Codes codes = matrix(array);
  require(matrix(centre_array).cols == codes.cols, "the centres have the wrong width");
  const Matrix<Word> centres{centre_array.mutable_data(), centre_array.shape(0), codes.cols};
  const std::uint32_t* labels = labels_of(label_array, codes.rows, centres.rows);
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

// The four matrices of partitions::Gains, one below the other.
Array<Size> measure_gains(const Partitions& segment, const Array<Word>& array, bool are_stored,
                          const std::optional<Array<Word>>& mask, Size n_threads) {
  const partitions::Blocks& items = segment.view().items;
  const Codes queries = codes_of(array, items.n_bits);
  const Word* slots = mask ? vector(*mask, items.size() * kPlaneWords) : nullptr;
  const Output<Size> out(8 * kRows, Gains::kBins);
  std::fill(out.view[0], out.view[8 * kRows], 0);
  const auto part = [&](Size number) { return out.view.slice(number * kRows, kRows); };
  const Gains gains{part(0), part(1), part(2), part(3)};
  const Gains with_copies{part(4), part(5), part(6), part(7)};
  run_released(n_threads, [&](Workers& workers) {
    partitions::measure_gains(segment.view(), queries, are_stored, slots, workers, gains,
                              with_copies);
  });
  return out.array;
}

}  // namespace

Partitions::Partitions(Size first, Size n_bits, const py::dict& arrays) {
  const auto starts = kept<std::uint32_t>(arrays["starts"]);
  const auto members = kept<std::uint32_t>(arrays["members"]);
  const auto words = [&](const char* name) { return kept<Word>(arrays[name]); };
  const Size n_centres = starts.size() - 1;
  view_.first = first;
  view_.centres = blocks_of(words("centres"), words("centre_references"), n_centres, n_bits);
  view_.items = blocks_of(words("planes"), words("references"), members.size(), n_bits);
  view_.starts = vector(starts, starts.size());
  view_.members = vector(members, members.size());
  view_.margins = table_of(kept<float>(arrays["margins"]));
  view_.n_blocks_read = table_of(kept<float>(arrays["n_blocks_read"]));
  view_.far_margins = table_of(kept<float>(arrays["far_margins"]));
  view_.usual_reaches = vector(kept<float>(arrays["usual_reaches"]), kRows);
  if (!arrays.contains("cells")) return;
  view_.cells =
      cells_of(words("cells"), words("cell_references"), words("candidates"), n_centres, n_bits);
}

void register_partitions(py::module_& module) {
  module.attr("MARGINS_SHAPE") = py::make_tuple(kRows, kColumns);
  module.attr("REACH_SLOPE") = partitions::kReachSlope;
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
  module.def("choose_candidates", choose_candidates);
  module.def("assign_through_cells", assign_through_cells);
  module.def("scatter", scatter, py::arg("codes"), py::arg("labels"), py::arg("first"),
             py::arg("next_slots").noconvert(), py::arg("rows").noconvert(),
             py::arg("members").noconvert());
  module.def("pack_slots", pack_slots, py::arg("rows").noconvert(), py::arg("members").noconvert(),
             py::arg("n_bits"), py::arg("planes").noconvert(), py::arg("references").noconvert(),
             py::arg("n_threads"));
  module.def("move_centres", move_centres, py::arg("centres").noconvert(), py::arg("codes"),
             py::arg("labels"), py::arg("n_threads"));
  module.def("chain_centres", chain);
}

}  // namespace a2lh::bindings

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

// Calls visit(start, word) for each word of a mask, with only its bits from `first` to `end`.
template <class Visit>
void for_each_word(const Array<Word>& mask, Size first, Size end, const Visit& visit) {
  require(first >= 0 && first <= end && words_for(end) <= mask.size(), "the mask is too short");
  const Word* words = vector(mask, mask.size());
  for (Size start = first - first % kWordBits; start < end; start += kWordBits) {
    Word word = words[start / kWordBits];
    if (start < first) word &= ~Word{0} << (first - start);
    if (end - start < kWordBits) word &= (Word{1} << (end - start)) - 1;
    if (word != 0) visit(start, word);
  }
}

void list_word(Size start, Word word, std::vector<Size>& positions) {
  for (; word != 0; word &= word - 1) positions.push_back(start + lowest_bit(word));
}

Size count_bits(const Array<Word>& mask, Size first, Size end) {
  Size count = 0;
  for_each_word(mask, first, end, [&](Size /*start*/, Word word) { count += count_ones(word); });
  return count;
}

Array<Size> list_bits(const Array<Word>& mask, Size first, Size end) {
  std::vector<Size> positions;
  positions.reserve(count_bits(mask, first, end));
  for_each_word(mask, first, end,
                [&](Size start, Word word) { list_word(start, word, positions); });
  return to_array(std::move(positions));
}

void set_bits(Array<Word>& mask, const Array<Size>& array, bool value) {
  const Size n_bits = mask.size() * kWordBits;
  vector(mask, mask.size());
  Word* words = mask.mutable_data();
  const Size* positions = vector(array, array.size());
  for (Size i = 0, count = array.size(); i < count; ++i) {
    const Size position = positions[i];
    require(position >= 0 && position < n_bits, "a position is out of range");
    const Word bit = Word{1} << (position % kWordBits);
    Word& word = words[position / kWordBits];
    word = value ? word | bit : word & ~bit;
  }
}

// Clears the bits that the other mask lacks, and returns their positions.
Array<Size> keep_bits(Array<Word>& mask, const Array<Word>& other) {
  const Size n_words = mask.size();
  vector(mask, n_words);
  Word* words = mask.mutable_data();
  const Word* kept = vector(other, n_words);
  std::vector<Size> positions;
  for (Size i = 0; i < n_words; ++i) {
    if ((words[i] & ~kept[i]) == 0) continue;
    list_word(i * kWordBits, words[i] & ~kept[i], positions);
    words[i] &= kept[i];
  }
  return to_array(std::move(positions));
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
  module.def("distance_matrix", distance_matrix);
  module.def("count_bits", count_bits);
  module.def("list_bits", list_bits);
  module.def("set_bits", set_bits, py::arg("mask").noconvert(), py::arg("positions"),
             py::arg("value"));
  module.def("keep_bits", keep_bits, py::arg("mask").noconvert(), py::arg("other"));
  module.def("last_vector_bits", hamming::last_vector_bits);
}

}  // namespace a2lh::bindings

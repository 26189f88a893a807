// Sets of positions, as one bit for each.
#include <algorithm>
#include <utility>
#include <vector>

#include "bindings/arrays.hpp"
#include "bindings/topics.hpp"
#include "common/bits.hpp"

namespace a2lh::bindings {
namespace {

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
  constexpr Size kWordsAtOnce = 8;  // One test of them all is several times faster.
  const Size n_words = mask.size();
  vector(mask, n_words);
  Word* words = mask.mutable_data();
  const Word* kept = vector(other, n_words);
  std::vector<Size> positions;
  require(n_words % kWordsAtOnce == 0, "a mask must fill whole blocks");
  for (Size first = 0; first < n_words; first += kWordsAtOnce) {
    Word lacking = 0;
    for (Size i = first; i < first + kWordsAtOnce; ++i) lacking |= words[i] & ~kept[i];
    for (Size i = first; lacking != 0 && i < first + kWordsAtOnce; ++i) {
      list_word(i * kWordBits, words[i] & ~kept[i], positions);
      words[i] &= kept[i];
    }
  }
  return to_array(std::move(positions));
}

// Puts -1 in the place of each position that the mask clears, or that the ascending list has.
void strike_out(Array<Size>& array, const Array<Word>& mask, const Array<Size>& list) {
  vector(array, array.size());
  const Word* words = vector(mask, mask.size());
  const Size* listed = vector(list, list.size());
  const Size* end = listed + list.size();
  const Size n_bits = mask.size() * kWordBits;
  std::for_each_n(array.mutable_data(), array.size(), [&](Size& position) {
    const bool is_cleared = position >= 0 && position < n_bits && bit_at(words, position) == 0;
    if (is_cleared || std::binary_search(listed, end, position)) position = -1;
  });
}

}  // namespace

void register_masks(py::module_& module) {
  module.def("count_bits", count_bits);
  module.def("list_bits", list_bits);
  module.def("set_bits", set_bits, py::arg("mask").noconvert(), py::arg("positions"),
             py::arg("value"));
  module.def("strike_out", strike_out, py::arg("positions").noconvert(), py::arg("mask"),
             py::arg("listed"));
  module.def("keep_bits", keep_bits, py::arg("mask").noconvert(), py::arg("other"));
}

}  // namespace a2lh::bindings

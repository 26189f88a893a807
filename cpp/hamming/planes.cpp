#include "hamming/planes.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "common/bits.hpp"

namespace a2lh::hamming {
namespace {

using Square = std::array<Word, kWordBits>;

template <int kSide>
void swap_corners(Square& square, Word mask) {
  for (int top = 0; top < kWordBits; top += 2 * kSide) {
    for (int i = top; i < top + kSide; ++i) {
      const Word difference = ((square[i] >> kSide) ^ square[i + kSide]) & mask;
      square[i] ^= difference << kSide;
      square[i + kSide] ^= difference;
    }
  }
}

// Transposes a 64 x 64 matrix of bits, by swapping ever smaller corners.
void transpose(Square& square) {
  swap_corners<32>(square, 0x00000000FFFFFFFF);
  swap_corners<16>(square, 0x0000FFFF0000FFFF);
  swap_corners<8>(square, 0x00FF00FF00FF00FF);
  swap_corners<4>(square, 0x0F0F0F0F0F0F0F0F);
  swap_corners<2>(square, 0x3333333333333333);
  swap_corners<1>(square, 0x5555555555555555);
}

// For each byte, the offsets of the planes of its set bits. Copying all eight and then advancing
// by their count is much faster than a loop over the bits, whose end is mispredicted.
struct ByteTable {
  constexpr ByteTable() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0; bit < 8; ++bit) {
        if ((byte >> bit & 1) != 0) offsets[byte][counts[byte]++] = bit * kPlaneWords;
      }
    }
  }

  alignas(64) std::uint32_t offsets[256][8] = {};
  std::uint8_t counts[256] = {};
};

constexpr ByteTable kByteTable;

BlockPlanes planes_of(const Database& database, Size group) {
  const BlockPlanes block = database.block(group / kPlaneWords);
  return {block.first + group % kPlaneWords, block.stride};
}

void read_one(const Database& database, Size position, Word* out) {
  const auto [planes, stride] = planes_of(database, position / kWordBits);
  std::fill_n(out, words_for(database.n_bits), 0);
  for (Size bit = 0; bit < database.n_bits; ++bit) {
    const Word value = bit_at(planes + bit * stride, position % kWordBits);
    out[bit / kWordBits] |= value << (bit % kWordBits);
  }
}

void read_by_transposing(const Database& database, const Size* positions, Matrix<Word> out) {
  std::vector<Word> group_codes(kWordBits * out.cols);
  Size group_read = -1;
  for (Size i = 0; i < out.rows; ++i) {
    const Size group = positions[i] / kWordBits;
    // A transposition costs about as much as reading four codes bit by bit.
    if (group != group_read && i + 3 < out.rows && positions[i + 3] / kWordBits == group) {
      read_group(database, group, group_codes.data());
      group_read = group;
    }
    if (group == group_read) {
      std::copy_n(&group_codes[positions[i] % kWordBits * out.cols], out.cols, out[i]);
    } else {
      read_one(database, positions[i], out[i]);
    }
  }
}

void read_in_turn(const Database& database, const Size* positions, Matrix<Word> out) {
  const auto pick = active_kernel().pick;
  if (pick == nullptr) return read_by_transposing(database, positions, out);
  for (Size first = 0, end = 0; first < out.rows; first = end) {
    const Size block = positions[first] / kBlockItems;
    while (end < out.rows && positions[end] / kBlockItems == block) ++end;
    const auto [planes, stride] = database.block(block);
    pick({planes, stride, database.n_bits, positions + first, end - first}, out[first]);
  }
}

}  // namespace

Size list_planes(const Word* code, Size n_bits, std::uint32_t* offsets) {
  std::uint32_t* end = offsets;
  std::uint32_t base = 0;
  for (Size first = 0; first < n_bits; first += kWordBits) {
    Word word = *code++;
    if (n_bits - first < kWordBits) word &= (Word{1} << (n_bits - first)) - 1;
    for (int shift = 0; shift < kWordBits; shift += 8) {
      const auto byte = static_cast<std::uint8_t>(word >> shift);
      for (int i = 0; i < 8; ++i) end[i] = base + kByteTable.offsets[byte][i];
      end += kByteTable.counts[byte];
      base += 8 * kPlaneWords;
    }
  }
  return end - offsets;
}

void write_planes(Codes codes, Size n_bits, Size first, Word* blocks) {
  for (Size done = 0; done < codes.rows;) {
    const Size group = (first + done) / kWordBits;
    const Size lane = (first + done) % kWordBits;
    const Size count = std::min(kWordBits - lane, codes.rows - done);
    const Word written = ~Word{0} >> (kWordBits - count) << lane;
    Word* planes = blocks + group / kPlaneWords * n_bits * kPlaneWords + group % kPlaneWords;
    for (Size word = 0; word < codes.cols; ++word) {
      Square square{};
      for (Size i = 0; i < count; ++i) square[lane + i] = codes[done + i][word];
      transpose(square);
      for (Size bit = word * kWordBits; bit < std::min(n_bits, (word + 1) * kWordBits); ++bit) {
        Word& plane = planes[bit * kPlaneWords];
        plane = (plane & ~written) | square[bit % kWordBits];
      }
    }
    done += count;
  }
}

void read_group(const Database& database, Size group, Word* out, const Size* order) {
  const Size n_words = words_for(database.n_bits);
  const auto [planes, stride] = planes_of(database, group);
  for (Size word = 0; word < n_words; ++word) {
    Square square{};
    for (Size bit = 0; bit < std::min(kWordBits, database.n_bits - word * kWordBits); ++bit) {
      const Size place = word * kWordBits + bit;
      square[bit] = planes[(order != nullptr ? order[place] : place) * stride];
    }
    transpose(square);
    for (Size i = 0; i < kWordBits; ++i) out[i * n_words + word] = square[i];
  }
}

// In ascending order, neighbouring positions share the lines and the pages of their planes.
void read_codes(const Database& database, const Size* positions, Matrix<Word> out) {
  const auto by_word = [](Size left, Size right) { return left / kWordBits < right / kWordBits; };
  if (std::is_sorted(positions, positions + out.rows, by_word))
    return read_in_turn(database, positions, out);
  std::vector<std::pair<Size, Size>> order(out.rows);
  for (Size row = 0; row < out.rows; ++row) order[row] = {positions[row], row};
  std::sort(order.begin(), order.end());
  std::vector<Size> ascending(out.rows);
  for (Size i = 0; i < out.rows; ++i) ascending[i] = order[i].first;
  std::vector<Word> codes(out.rows * out.cols);
  read_in_turn(database, ascending.data(), {codes.data(), out.rows, out.cols});
  for (Size i = 0; i < out.rows; ++i) {
    std::copy_n(&codes[i * out.cols], out.cols, out[order[i].second]);
  }
}

}  // namespace a2lh::hamming

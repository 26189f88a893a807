#include "partitions/clustering.hpp"

#include <numeric>
#include <stdexcept>

#include "common/buffer.hpp"

namespace a2lh::partitions {
namespace {

constexpr Size kCodesPerTask = 1024;

// The rows that have each label, in their order.
std::vector<std::vector<std::uint32_t>> rows_by_label(const std::uint32_t* labels, Size n_rows,
                                                      Size n_labels) {
  std::vector<std::vector<std::uint32_t>> rows(n_labels);
  for (Size i = 0; i < n_rows; ++i) rows[labels[i]].push_back(static_cast<std::uint32_t>(i));
  return rows;
}

std::vector<Word> gathered(Codes codes, const std::uint32_t* rows, Size count) {
  std::vector<Word> out(count * codes.cols);
  for (Size i = 0; i < count; ++i) std::copy_n(codes[rows[i]], codes.cols, &out[i * codes.cols]);
  return out;
}

// The candidates of one cell, as blocks of their own.
class CandidateBlocks {
 public:
  CandidateBlocks(const Word* mask, Codes centres, Size n_bits) {
    for (Size first = 0; first < centres.rows; first += kBlockItems) {
      for_each_item(mask + first / kWordBits, [&](Size item) {
        if (first + item < centres.rows)
          numbers.push_back(static_cast<std::uint32_t>(first + item));
        return true;
      });
    }
    const auto count = static_cast<Size>(numbers.size());
    if (count == 0) throw std::invalid_argument("a cell has no candidates");
    const Size n_blocks = ceil_div(count, kBlockItems);
    const Size n_words = n_blocks * planes_per_block(n_bits) * kPlaneWords;
    planes_ = Buffer<Word>(n_words);
    std::fill_n(planes_.data(), n_words, 0);
    references_.resize(n_blocks * centres.cols);
    const std::vector<Word> codes = gathered(centres, numbers.data(), count);
    pack_blocks({codes.data(), count, centres.cols}, n_bits, planes_.data(),
                {references_.data(), n_blocks, centres.cols});
    view = {planes_.data(), {references_.data(), n_blocks, centres.cols}, count, n_bits};
  }

  std::vector<std::uint32_t> numbers;
  Blocks view{};

 private:
  Buffer<Word> planes_;
  std::vector<Word> references_;
};

}  // namespace

void assign(const Blocks& centres, Codes codes, Workers& workers, std::uint32_t* labels) {
  workers.run(ceil_div(codes.rows, kCodesPerTask), [&](Size task) {
    const Size first = task * kCodesPerTask;
    const Size count = std::min(kCodesPerTask, codes.rows - first);
    find_nearest(centres, codes.slice(first, count), labels + first);
  });
}

void choose_candidates(Codes cells, Codes centres, Size count, Workers& workers, Matrix<Word> out) {
  const hamming::Kernel kernel = hamming::active_kernel();
  workers.run(cells.rows, [&](Size cell) {
    std::vector<std::int32_t> distances(centres.rows);
    kernel.distances(cells[cell], centres.data, centres.rows, centres.cols, distances.data());
    std::vector<Size> counts(centres.cols * kWordBits + 1);
    for (const std::int32_t distance : distances) ++counts[distance];
    Size farthest = 0;
    Size n_ties = count;
    for (; counts[farthest] < n_ties; ++farthest) n_ties -= counts[farthest];
    std::fill_n(out[cell], out.cols, 0);
    for (Size centre = 0; centre < centres.rows; ++centre) {
      if (distances[centre] > farthest || (distances[centre] == farthest && n_ties-- <= 0))
        continue;
      out[cell][centre / kWordBits] |= Word{1} << (centre % kWordBits);
    }
  });
}

void assign(const Cells& cells, Codes centres, Codes codes, Workers& workers,
            std::uint32_t* labels) {
  assign(cells.centres, codes, workers, labels);
  const auto rows_of = rows_by_label(labels, codes.rows, cells.centres.n_slots);
  workers.run(cells.centres.n_slots, [&](Size cell) {
    const auto n_rows = static_cast<Size>(rows_of[cell].size());
    if (n_rows == 0) return;
    const CandidateBlocks candidates(cells.candidates[cell], centres, cells.centres.n_bits);
    std::uint32_t places[kCodesPerTask];
    for (Size first = 0; first < n_rows; first += kCodesPerTask) {
      workers.checkpoint();
      const std::uint32_t* rows = &rows_of[cell][first];
      const Size count = std::min(kCodesPerTask, n_rows - first);
      const std::vector<Word> own = gathered(codes, rows, count);
      find_nearest(candidates.view, {own.data(), count, codes.cols}, places);
      for (Size i = 0; i < count; ++i) labels[rows[i]] = candidates.numbers[places[i]];
    }
  });
}

void move_centres(Codes codes, const std::uint32_t* labels, Matrix<Word> centres,
                  Workers& workers) {
  const auto members = rows_by_label(labels, codes.rows, centres.rows);
  workers.run(centres.rows, [&](Size centre) {
    const auto n_members = static_cast<Size>(members[centre].size());
    for (Size w = 0; w < codes.cols; ++w) {
      Size ones[kWordBits] = {};
      for (const Size member : members[centre]) {
        const Word word = codes[member][w];
        for (int bit = 0; bit < kWordBits; ++bit) ones[bit] += static_cast<Size>(word >> bit & 1);
      }
      Word majority = 0;
      for (int bit = 0; bit < kWordBits; ++bit) {
        const auto own_vote = static_cast<Size>(centres[centre][w] >> bit & 1);
        majority |= static_cast<Word>(2 * ones[bit] + own_vote > n_members) << bit;
      }
      centres[centre][w] = majority;
    }
  });
}

std::vector<Size> chain(Codes centres, Workers& workers) {
  const hamming::Kernel kernel = hamming::active_kernel();
  std::vector<Word> copy(centres[0], centres[centres.rows]);
  const Matrix<Word> codes{copy.data(), centres.rows, centres.cols};
  std::vector<Size> order(codes.rows);
  std::iota(order.begin(), order.end(), 0);
  std::vector<std::int32_t> distances(codes.rows);
  for (Size next = 1; next < codes.rows; ++next) {
    workers.checkpoint();
    const Size n_left = codes.rows - next;
    kernel.distances(codes[next - 1], codes[next], n_left, codes.cols, distances.data());
    const auto least = std::min_element(distances.begin(), distances.begin() + n_left);
    const Size nearest = next + (least - distances.begin());
    if (nearest == next) continue;
    std::swap_ranges(codes[next], codes[next + 1], codes[nearest]);
    std::swap(order[next], order[nearest]);
  }
  return order;
}

void scatter(Codes codes, const std::uint32_t* labels, Size first, Size* next_slots,
             const Slots& slots) {
  for (Size i = 0; i < codes.rows; ++i) {
    const Size slot = next_slots[labels[i]]++;
    if (slot < 0 || slot >= slots.size) throw std::invalid_argument("a slot is out of range");
    std::copy_n(codes[i], codes.cols,
                slots.codes[slot / kBlockItems] + slot % kBlockItems * codes.cols);
    slots.members[slot] = static_cast<std::uint32_t>(first + i);
  }
}

// Ties fall to the earlier item, so a search wants each block in order of position.
void pack_slots(const Slots& slots, Size n_bits, Workers& workers, Word* planes,
                Matrix<Word> references) {
  const Size block_words = planes_per_block(n_bits) * kPlaneWords;
  workers.run(references.rows, [&](Size block) {
    const Size count = std::min(kBlockItems, slots.size - block * kBlockItems);
    std::uint32_t* members = slots.members + block * kBlockItems;
    std::uint32_t order[kBlockItems];
    std::iota(order, order + count, 0);
    // Each partition's items are in order already, so they need only be merged.
    const auto is_earlier = [&](std::uint32_t a, std::uint32_t b) {
      return members[a] < members[b];
    };
    for (std::uint32_t* end = order; end != order + count;) {
      std::uint32_t* middle = end;
      end = std::is_sorted_until(middle, order + count, is_earlier);
      std::inplace_merge(order, middle, end, is_earlier);
    }
    const std::vector<Word> codes =
        gathered({slots.codes[block], count, references.cols}, order, count);
    for (Size i = 0; i < count; ++i) order[i] = members[order[i]];
    std::copy_n(order, count, members);
    std::fill_n(planes + block * block_words, block_words, 0);
    std::fill_n(references[block], references.cols, 0);
    pack_blocks({codes.data(), count, references.cols}, n_bits, planes + block * block_words,
                references.slice(block, 1));
  });
}

}  // namespace a2lh::partitions

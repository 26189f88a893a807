#include "partitions/clustering.hpp"

#include <numeric>

namespace a2lh::partitions {

void assign(const Blocks& centres, Codes codes, Workers& workers, std::uint32_t* labels) {
  constexpr Size kCodesPerTask = 1024;
  const hamming::Kernel kernel = hamming::active_kernel();
  const int n_digits = digits_for(centres.n_bits);
  workers.run(ceil_div(codes.rows, kCodesPerTask), [&](Size task) {
    const Size first = task * kCodesPerTask;
    const Size count = std::min(kCodesPerTask, codes.rows - first);
    BlockReader reader(centres);
    alignas(64) BlockDistances distances;
    alignas(64) Word nearest[kPlaneWords];
    std::vector<Size> least(count, centres.n_bits + 1);
    // Each block of centres stays in the first-level cache while all the codes visit it.
    for (Size block = 0; block < centres.size(); ++block) {
      for (Size i = 0; i < count; ++i) {
        if (least[i] == 0) continue;
        reader.open(block, codes[first + i]);
        if (!reader.compare(kernel, least[i] - 1, nullptr, distances)) continue;
        least[i] = kernel.take_nearest(distances, n_digits, nearest);
        for_each_item(nearest, [&](Size item) {
          labels[first + i] = static_cast<std::uint32_t>(block * kBlockItems + item);
          return false;
        });
      }
    }
  });
}

void move_centres(Codes codes, const std::uint32_t* labels, Matrix<Word> centres,
                  Workers& workers) {
  std::vector<std::vector<Size>> members(centres.rows);
  for (Size i = 0; i < codes.rows; ++i) members[labels[i]].push_back(i);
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

}  // namespace a2lh::partitions

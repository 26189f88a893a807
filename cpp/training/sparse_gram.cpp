#include "training/sparse_gram.hpp"

#include <algorithm>
#include <array>

namespace a2lh::training {

void gram_product(Sparse rows, Matrix<const float> right, Matrix<float> out) {
  std::fill_n(out.data, out.rows * out.cols, 0.0F);
  for (Size row = 0; row < rows.rows; ++row) {
    const Size first = rows.offsets[row];
    const Size end = rows.offsets[row + 1];
    std::array<float, kGramColumns> image{};
    for (Size entry = first; entry < end; ++entry) {
      const float value = rows.values[entry];
      if (value == 0) continue;  // This also keeps GCC from merging the loops into a scalar one.
      const float* terms = right[rows.columns[entry]];
      for (Size j = 0; j < kGramColumns; ++j) image[j] += value * terms[j];
    }
    for (Size entry = first; entry < end; ++entry) {
      const float value = rows.values[entry];
      float* sums = out[rows.columns[entry]];
      for (Size j = 0; j < kGramColumns; ++j) sums[j] += value * image[j];
    }
  }
}

}  // namespace a2lh::training

#include "hamming/distances.hpp"

#include <algorithm>

#include "hamming/kernel.hpp"

namespace a2lh::hamming {

void distance_matrix(Codes left, Codes right, Matrix<std::int32_t> out, Workers& workers) {
  constexpr Size kRows = 64;
  const Size span = std::max<Size>(16384 / right.cols, 1);
  const Size n_spans = ceil_div(right.rows, span);
  const Kernel kernel = active_kernel();
  workers.run(ceil_div(left.rows, kRows) * n_spans, [&](Size task) {
    const Size row = task / n_spans * kRows;
    const Size column = task % n_spans * span;
    const Size count = std::min(span, right.rows - column);
    for (Size i = row; i < std::min(row + kRows, left.rows); ++i) {
      kernel.distances(left[i], right[column], count, right.cols, out[i] + column);
    }
  });
}

}  // namespace a2lh::hamming

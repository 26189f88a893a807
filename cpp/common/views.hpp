// Borrowed views of the caller's arrays. Nothing in the kernels owns input or output.
#pragma once

#include <cstdint>

namespace a2lh {

using Size = std::int64_t;
using Word = std::uint64_t;

constexpr Size kWordBits = 64;

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }

// A row-major matrix without gaps.
template <class T>
struct Matrix {
  T* data = nullptr;
  Size rows = 0;
  Size cols = 0;

  T* operator[](Size row) const { return data + row * cols; }
  [[nodiscard]] Matrix slice(Size first, Size count) const { return {(*this)[first], count, cols}; }
};

// Packed codes, one row per item.
using Codes = Matrix<const Word>;

// Compressed sparse rows. `values` is null where every entry is one.
template <class T>
struct SparseOf {
  const Size* offsets = nullptr;
  const Size* columns = nullptr;
  const T* values = nullptr;
  Size rows = 0;
  Size cols = 0;

  [[nodiscard]] Size count(Size row) const { return offsets[row + 1] - offsets[row]; }
  [[nodiscard]] SparseOf slice(Size first, Size count) const {
    return {offsets + first, columns, values, count, cols};
  }
};

using Sparse = SparseOf<float>;

}  // namespace a2lh

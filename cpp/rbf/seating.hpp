// Where rows go in a matrix product, so that a row's last digits, and so now and then a bit of its
// code, do not depend on its batch.
//
// A BLAS adds in another order at the ragged edge of a matrix, and in a product that is small, so
// blocks are padded. Some also treat the places within a tile differently: OpenBLAS with AVX2 has
// one order for six rows, and another for the next six. Then a row's contents choose its kind of
// place, so that it always gets the same.
#pragma once

#include <functional>
#include <vector>

#include "common/views.hpp"

namespace a2lh::rbf {

// Row-major c = a * b^T, from whichever BLAS the caller has.
using Multiply = std::function<void(Matrix<const float> a, Matrix<const float> b, Matrix<float> c)>;

class Seating {
 public:
  // For a BLAS that treats all places alike.
  Seating() = default;

  // Finds out how this one behaves, with one small product.
  explicit Seating(const Multiply& multiply);

  // The place of each row.
  [[nodiscard]] std::vector<Size> seats(Matrix<const float> rows) const;
  [[nodiscard]] std::vector<Size> seats(Sparse rows) const;

  // How many rows a product with `right` should have, if its first `n_rows` are in use.
  [[nodiscard]] Size padded(Size n_rows, Matrix<const float> right) const;

 private:
  static constexpr Size kTileMultiple = 48;  // Of every known kernel's width.

  template <class Hash>
  std::vector<Size> assign(Size n_rows, const Hash& hash) const;

  Size tile_ = kTileMultiple;
  std::vector<std::vector<Size>> kinds_;  // The places in a tile that add alike, if not all do.
};

}  // namespace a2lh::rbf

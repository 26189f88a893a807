// Products with the Gram matrix of sparse rows, which would have many more entries than they do.
#pragma once

#include "common/views.hpp"

namespace a2lh::training {

// The right side has this many columns. They stay in registers while a row is read.
constexpr Size kGramColumns = 32;

// out = X^T X right, for the rows X. Both other matrices have a row for each column of X.
void gram_product(Sparse rows, Matrix<const float> right, Matrix<float> out);

}  // namespace a2lh::training

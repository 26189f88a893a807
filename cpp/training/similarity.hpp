// Products with the n x n similarity matrix, in O(n), from sparse labels.
//
// S = 2 N^T N - 1 1^T, where N holds the label vectors scaled to unit length. So S = F^T D F, with
// the factor F = [N; 1^T] of c + 1 rows and D = diag(2, ..., 2, -1), and
//     S X = expand(reduce(X)).
// The halves stand apart because `reduce` adds up over blocks of items, wherever they are.
#pragma once

#include "common/views.hpp"

namespace a2lh::similarity {

// out = F X, for X with one row per item. `out` has c + 1 rows.
void reduce(Sparse labels, Matrix<const double> x, Matrix<double> out);

// out = F^T D Y, for Y with c + 1 rows. `out` has one row per item.
void expand(Sparse labels, Matrix<const double> y, Matrix<double> out);

// |S|^2, the squared Frobenius norm. `members` is `labels` transposed.
double squared_norm(Sparse labels, Sparse members);

// One side of the asymmetric product, for P with one row per item and k columns.
struct Side {
  Matrix<const double> gram;     // P^T P
  Matrix<const double> reduced;  // F P
};

// |P Q^T - k S|^2, the similarity term of the objective.
double loss(Side p, Side q, double similarity_squared_norm);

}  // namespace a2lh::similarity

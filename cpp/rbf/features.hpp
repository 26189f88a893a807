// Centred RBF features, computed in blocks of rows that stay in cache.
#pragma once

#include <variant>

#include "common/views.hpp"
#include "rbf/seating.hpp"

namespace a2lh::rbf {

// Dense rows go with dense anchors, one row an anchor. Sparse rows go with sparse anchors that
// are transposed, one row a feature, so that only the features they share are ever touched.
using Rows = std::variant<Matrix<const float>, Sparse>;

// phi(x)[i] = exp(-gamma * |x - anchor i|^2) - mean[i]
struct FeatureMap {
  Rows anchors;
  const float* anchor_norms = nullptr;  // Squared.
  const float* mean = nullptr;
  Size n_anchors = 0;
  float gamma = 0;
  Multiply multiply;
  Seating seating;
};

// An affine map of the features, one row of weights a bit.
struct Projection {
  Matrix<const float> weights;
  const float* bias = nullptr;
};

void features(const FeatureMap& map, const Rows& rows, Matrix<float> out);

// These two hold the features of one block only, and a row's result does not depend on the others.
void project(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<float> out);
void encode(const FeatureMap& map, const Rows& rows, Projection projection, Matrix<Word> out);

}  // namespace a2lh::rbf

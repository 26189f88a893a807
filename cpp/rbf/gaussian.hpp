// The vector pass of the RBF features, built once for each instruction set.
#pragma once

#include <cstdint>

namespace a2lh::rbf {

// Turns one row of inner products x.a into exp(-gamma * |x - a|^2) - mean, in place.
using GaussianPass = void (*)(float* row, std::int64_t n_anchors, float row_norm,
                              const float* anchor_norms, float gamma, const float* mean);

GaussianPass baseline_gaussian();
GaussianPass avx2_gaussian();
GaussianPass avx512_gaussian();

}  // namespace a2lh::rbf

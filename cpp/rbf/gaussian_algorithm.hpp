// The one algorithm behind gaussian.hpp: a loop without calls or branches, which the compiler
// vectorises. It is static, so each instruction set keeps its own copy.
#pragma once

#include <cstring>

#include "rbf/gaussian.hpp"

namespace a2lh::rbf {

static void gaussian(float* __restrict row, std::int64_t n_anchors, float row_norm,
                     const float* __restrict anchor_norms, float gamma,
                     const float* __restrict mean) {
  // Products of two values above 2^-40 are still normal numbers; subnormal ones stall the BLAS.
  constexpr float kLowestPower = -40.0F;
  // Adding this rounds to an integer, and leaves that integer plus the exponent's bias in the
  // low bits.
  constexpr float kRounder = 12582912.0F + 127.0F;
  const float slope = -gamma * 1.44269504F;
  for (std::int64_t i = 0; i < n_anchors; ++i) {
    float power = slope * (row_norm + anchor_norms[i] - 2.0F * row[i]);
    power = power > kLowestPower ? power : kLowestPower;
    power = power < 0.0F ? power : 0.0F;
    const float rounded = power + kRounder;
    const float f = power - (rounded - kRounder);

    // 2^f for |f| <= 1/2: the Taylor series of exp(f ln 2), good to about one unit in the last
    // place.
    float fraction = 1.54035304e-4F;
    fraction = fraction * f + 1.33335581e-3F;
    fraction = fraction * f + 9.61812911e-3F;
    fraction = fraction * f + 5.55041087e-2F;
    fraction = fraction * f + 2.40226507e-1F;
    fraction = fraction * f + 6.93147181e-1F;
    fraction = fraction * f + 1.0F;

    std::uint32_t bits = 0;
    std::memcpy(&bits, &rounded, sizeof bits);
    bits <<= 23;
    float whole = 0;
    std::memcpy(&whole, &bits, sizeof whole);
    row[i] = whole * fraction - mean[i];
  }
}

}  // namespace a2lh::rbf

// The encoder's passes over one row: loops without calls or branches, which the compiler
// vectorises. They are static, so each instruction set keeps its own copy. For the same reason
// they use C's maths functions, and not the inline ones of <cmath>.
#pragma once

#include <math.h>

#include <cstring>

#include "encoder/kernel.hpp"

namespace a2lh::encoder {

// Adding this to a float rounds it to a whole number, which is then left in the low bits.
constexpr float kRounder = 12582912.0F;

static float squared_norm(const float* values, std::int64_t count) {
  constexpr std::int64_t kLanes = 16;  // Independent sums, which vectorise.
  float sums[kLanes] = {};
  std::int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) {
    for (std::int64_t j = 0; j < kLanes; ++j) sums[j] += values[i + j] * values[i + j];
  }
  float total = 0;
  for (; i < count; ++i) total += values[i] * values[i];
  for (const float sum : sums) total += sum;
  return total;
}

template <class T>
static bool scale_row(const Scaling& scaling, const T* __restrict row, float* __restrict out) {
  // A value beyond this is far from every anchor, and its square still fits in float32.
  constexpr double kFar = 1e15;
  const std::int64_t width = scaling.width;
  const double* origin = scaling.origin;
  const double* scale = scaling.scale;
  int bad = 0;
  for (std::int64_t i = 0; i < width; ++i) {
    bad |= static_cast<int>(row[i] * T{0} != T{0});
    double value = (static_cast<double>(row[i]) - origin[i]) * scale[i];
    value = value > -kFar ? value : -kFar;
    out[i] = static_cast<float>(value < kFar ? value : kFar);
  }
  if (scaling.root) {
    for (std::int64_t i = 0; i < width; ++i) out[i] = copysignf(sqrtf(fabsf(out[i])), out[i]);
  }
  if (const float length = scaling.unit ? sqrtf(squared_norm(out, width)) : 0.0F; length > 0) {
    for (std::int64_t i = 0; i < width; ++i) out[i] /= length;
  }
  return bad == 0;
}

// Rounds to the finest grid on which no value overflows int16, and no stretch is too long.
static Rounded narrow(const float* __restrict values, std::int64_t count,
                      std::int16_t* __restrict out) {
  std::int32_t largest_bits = 0;  // Floats without a sign are ordered as their bits are.
  for (std::int64_t i = 0; i < count; ++i) {
    std::int32_t bits = 0;
    std::memcpy(&bits, &values[i], sizeof bits);
    bits &= 0x7FFFFFFF;
    largest_bits = bits > largest_bits ? bits : largest_bits;
  }
  float step = 0;
  std::memcpy(&step, &largest_bits, sizeof step);
  step = step > 1e-15F ? step / 32766.0F : 1e-15F;
  for (std::int64_t first = 0; first < count; first += kNarrowStretch) {
    const std::int64_t size = count - first < kNarrowStretch ? count - first : kNarrowStretch;
    const float needed = sqrtf(squared_norm(values + first, size)) / kNarrowLength;
    step = needed > step ? needed : step;
  }
  const float per_step = 1.0F / step;
  for (std::int64_t i = 0; i < count; ++i) {
    const float rounded = values[i] * per_step + kRounder;
    std::int32_t bits = 0;
    std::memcpy(&bits, &rounded, sizeof bits);
    out[i] = static_cast<std::int16_t>(bits);
  }
  if (count % 2 != 0) out[count] = 0;
  double total = 0;
  for (std::int64_t first = 0; first < count; first += kNarrowStretch) {
    const std::int64_t end = count - first < kNarrowStretch ? count : first + kNarrowStretch;
    std::int32_t sum = 0;
    for (std::int64_t i = first; i < end; ++i) sum += out[i] * out[i];
    total += sum;
  }
  return {step, static_cast<float>(total * step * step)};
}

static void gaussian(const Gaussian& gaussian, Rounded row, float* __restrict products) {
  // Products of two values above 2^-40 are still normal numbers. Subnormal ones are very slow.
  constexpr float kLowestPower = -40.0F;
  constexpr float kBiasedRounder = kRounder + 127.0F;
  const float slope = -gaussian.gamma * 1.44269504F;
  const float twice = 2.0F * row.step;
  const float* steps = gaussian.steps;
  const float* norms = gaussian.squared_norms;
  const float* mean = gaussian.mean;
  const std::int64_t count = gaussian.n_anchors;
  for (std::int64_t i = 0; i < count; ++i) {
    float power = slope * (row.squared_norm + norms[i] - twice * steps[i] * products[i]);
    power = power > kLowestPower ? power : kLowestPower;
    power = power < 0.0F ? power : 0.0F;
    const float rounded = power + kBiasedRounder;
    const float f = power - (rounded - kBiasedRounder);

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
    products[i] = whole * fraction - mean[i];
  }
}

}  // namespace a2lh::encoder

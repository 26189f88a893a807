// The 16-bit products on x86, which multiply twice as many values as a fused multiply-add does.
//
// The types are in an unnamed namespace, so that each instruction set keeps its own copy.
#pragma once

#include <immintrin.h>

#include <cstring>

#include "encoder/kernel_products.hpp"

namespace a2lh::encoder {
namespace {  // NOLINT(cert-dcl59-cpp,google-build-namespaces,misc-anonymous-namespace-in-header)

inline std::int32_t pair_at(const std::int16_t* values) {
  std::int32_t pair = 0;
  std::memcpy(&pair, values, sizeof pair);
  return pair;
}

#ifdef A2LH_512_BITS
struct Shorts {
  using Value = std::int16_t;
  using Vec = __m512i;
  using Sum = __m512i;
  static constexpr int kStep = 2;
  static constexpr int kLanes = 16;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 4;

  static Sum zero() { return _mm512_setzero_si512(); }
  static Vec load(const Value* p) { return _mm512_loadu_si512(reinterpret_cast<const Vec*>(p)); }
  static Vec broadcast(const Value* p) { return _mm512_set1_epi32(pair_at(p)); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) {
#ifdef A2LH_VNNI
    sum = _mm512_dpwssd_epi32(sum, a, b);
#else
    sum = _mm512_add_epi32(sum, _mm512_madd_epi16(a, b));
#endif
    A2LH_KEEP_IN_REGISTER(sum);
    return sum;
  }
  static void store(Sum sum, float* out, bool onto_out) {
    const __m512 own = _mm512_maskz_cvtepi32_ps(0xFFFF, sum);
    _mm512_storeu_ps(out, onto_out ? _mm512_add_ps(_mm512_loadu_ps(out), own) : own);
  }
};
#else
struct Shorts {
  using Value = std::int16_t;
  using Vec = __m256i;
  using Sum = __m256i;
  static constexpr int kStep = 2;
  static constexpr int kLanes = 8;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 1;

  static Sum zero() { return _mm256_setzero_si256(); }
  static Vec load(const Value* p) { return _mm256_loadu_si256(reinterpret_cast<const Vec*>(p)); }
  static Vec broadcast(const Value* p) { return _mm256_set1_epi32(pair_at(p)); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) {
#ifdef A2LH_VNNI
    sum = _mm256_dpwssd_avx_epi32(sum, a, b);
#else
    sum = _mm256_add_epi32(sum, _mm256_madd_epi16(a, b));
#endif
    A2LH_KEEP_IN_REGISTER(sum);
    return sum;
  }
  static void store(Sum sum, float* out, bool onto_out) {
    const __m256 own = _mm256_cvtepi32_ps(sum);
    _mm256_storeu_ps(out, onto_out ? _mm256_add_ps(_mm256_loadu_ps(out), own) : own);
  }
};
#endif

}  // namespace
}  // namespace a2lh::encoder

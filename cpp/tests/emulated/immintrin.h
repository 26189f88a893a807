// Stands in for the compiler's header, so that the AVX-512 kernels can be tested on any CPU.
#pragma once

#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_NATIVE
#include <simde/x86/avx512.h>

#include <cstdint>

// What older versions of SIMDe lack.
#undef _mm_prefetch
#undef _mm_popcnt_u64
#undef _mm512_maskz_cvtepi32_ps
#undef _mm512_madd_epi16
#define _mm_prefetch(address, hint) static_cast<void>(address)
#define _mm_popcnt_u64 __builtin_popcountll

static inline simde__m512 _mm512_maskz_cvtepi32_ps(unsigned mask, simde__m512i vector) {
  std::int32_t in[16];
  float out[16];
  simde_mm512_storeu_si512(in, vector);
  for (int i = 0; i < 16; ++i) out[i] = (mask >> i & 1) != 0 ? static_cast<float>(in[i]) : 0;
  return simde_mm512_loadu_ps(out);
}

static inline simde__m512i _mm512_madd_epi16(simde__m512i left, simde__m512i right) {
  std::int16_t a[32];
  std::int16_t b[32];
  std::int32_t out[16];
  simde_mm512_storeu_si512(a, left);
  simde_mm512_storeu_si512(b, right);
  for (int i = 0; i < 16; ++i) out[i] = a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1];
  return simde_mm512_loadu_si512(out);
}

#undef _mm512_maskz_srlv_epi32
#define _mm512_maskz_srlv_epi32(all_lanes, values, shifts) simde_mm512_srlv_epi32(values, shifts)

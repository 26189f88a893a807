#include <immintrin.h>

#include "hamming/kernel_algorithm.hpp"

namespace a2lh::hamming {
namespace {

// Truth tables for vpternlog.
constexpr int kParity = 0x96;
constexpr int kMajority = 0xE8;
constexpr int kCarryGivenSum = 0xB2;  // majority(a, ~sum, b)
constexpr int kOrWithBoth = 0xF8;     // a | (b & c)

// GCC 12 warns of its own headers in the forms without a mask.
constexpr int kAllLanes = 0xFFFF;

struct Vec {
  static constexpr int kWords = 8;
  __m512i v;

  static Vec load(const std::uint64_t* p) { return {_mm512_loadu_si512(p)}; }
  static Vec splat(std::uint64_t word) { return {_mm512_set1_epi64(static_cast<long long>(word))}; }
  static void prefetch(std::uintptr_t address) {
    _mm_prefetch(reinterpret_cast<const char*>(address), _MM_HINT_T1);
  }
  void store(std::uint64_t* p) const { _mm512_storeu_si512(p, v); }
  [[nodiscard]] bool any() const { return _mm512_test_epi64_mask(v, v) != 0; }
  Vec operator&(Vec b) const { return {_mm512_and_si512(v, b.v)}; }
  Vec operator^(Vec b) const { return {_mm512_xor_si512(v, b.v)}; }
  static Vec majority(Vec a, Vec b, Vec c) {
    return {_mm512_ternarylogic_epi64(a.v, b.v, c.v, kMajority)};
  }
  // vpternlog overwrites its first operand. Taking the carry from the new sum saves a copy.
  static Vec add(Vec& sum, Vec a, Vec b) {
    sum.v = _mm512_ternarylogic_epi64(sum.v, a.v, b.v, kParity);
    return {_mm512_ternarylogic_epi64(a.v, sum.v, b.v, kCarryGivenSum)};
  }
  static Vec shift_in(Vec codes, Vec plane, Vec halves, Vec shifts) {
    const __m512i own = _mm512_maskz_permutexvar_epi32(kAllLanes, halves.v, plane.v);
    const __m512i bits = _mm512_maskz_srlv_epi32(kAllLanes, own, shifts.v);
    const __m512i doubled = _mm512_add_epi32(codes.v, codes.v);
    return {_mm512_ternarylogic_epi64(doubled, bits, _mm512_set1_epi32(1), kOrWithBoth)};
  }
  static int popcount(std::uint64_t x) { return static_cast<int>(_mm_popcnt_u64(x)); }
};

std::int64_t list_planes(const std::uint64_t* code, std::int64_t n_bits, std::uint32_t* offsets) {
  __m512i own = _mm512_set_epi32(120, 112, 104, 96, 88, 80, 72, 64, 56, 48, 40, 32, 24, 16, 8, 0);
  std::uint32_t* end = offsets;
  for (std::int64_t first = 0; first < n_bits; first += 16) {
    const std::uint64_t used = n_bits - first < 16 ? (1U << (n_bits - first)) - 1 : kAllLanes;
    const auto bits = static_cast<std::uint16_t>(code[first >> 6] >> (first & 63) & used);
    _mm512_storeu_si512(end, _mm512_mask_compress_epi32(own, bits, own));
    end += Vec::popcount(bits);
    own = _mm512_add_epi32(own, _mm512_set1_epi32(16 * kPlaneWords));
  }
  return end - offsets;
}

}  // namespace

Kernel avx512_kernel() {
  Kernel kernel = kernel_of<Vec>(0.3, pick<Vec>);
  kernel.list_planes = list_planes;
  return kernel;
}

}  // namespace a2lh::hamming

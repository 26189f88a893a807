#include <immintrin.h>

#include "hamming/kernel_algorithm.hpp"

namespace a2lh::hamming {
namespace {

struct Vec {
  static constexpr int kWords = 4;
  __m256i v;

  static Vec load(const std::uint64_t* p) {
    return {_mm256_loadu_si256(reinterpret_cast<const __m256i*>(p))};
  }
  static Vec splat(std::uint64_t word) {
    return {_mm256_set1_epi64x(static_cast<long long>(word))};
  }
  static void prefetch(std::uintptr_t address) {
    _mm_prefetch(reinterpret_cast<const char*>(address), _MM_HINT_T1);
  }
  void store(std::uint64_t* p) const { _mm256_storeu_si256(reinterpret_cast<__m256i*>(p), v); }
  [[nodiscard]] bool any() const { return _mm256_testz_si256(v, v) == 0; }
  Vec operator&(Vec b) const { return {_mm256_and_si256(v, b.v)}; }
  Vec operator^(Vec b) const { return {_mm256_xor_si256(v, b.v)}; }
  static Vec majority(Vec a, Vec b, Vec c) { return (b & c) ^ (a & (b ^ c)); }
  static Vec add(Vec& sum, Vec a, Vec b) {
    const Vec carry = majority(sum, a, b);
    sum = sum ^ (a ^ b);
    return carry;
  }
  static Vec shift_in(Vec codes, Vec plane, Vec halves, Vec shifts) {
    const __m256i own = _mm256_permutevar8x32_epi32(plane.v, halves.v);
    const __m256i bits = _mm256_and_si256(_mm256_srlv_epi32(own, shifts.v), _mm256_set1_epi32(1));
    return {_mm256_or_si256(_mm256_add_epi32(codes.v, codes.v), bits)};
  }
  static int popcount(std::uint64_t x) { return static_cast<int>(_mm_popcnt_u64(x)); }
};

}  // namespace

Kernel avx2_kernel() { return kernel_of<Vec>(0.65, pick<Vec>); }

}  // namespace a2lh::hamming

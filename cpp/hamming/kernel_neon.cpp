#include <arm_neon.h>

#include "hamming/kernel_algorithm.hpp"

namespace a2lh::hamming {
namespace {

struct Vec {
  static constexpr int kWords = 2;
  uint64x2_t v;

  static Vec load(const std::uint64_t* p) { return {vld1q_u64(p)}; }
  static Vec splat(std::uint64_t word) { return {vdupq_n_u64(word)}; }
  static void prefetch(std::uintptr_t /*address*/) {}
  void store(std::uint64_t* p) const { vst1q_u64(p, v); }
  [[nodiscard]] bool any() const { return vmaxvq_u32(vreinterpretq_u32_u64(v)) != 0; }
  Vec operator&(Vec b) const { return {vandq_u64(v, b.v)}; }
  Vec operator^(Vec b) const { return {veorq_u64(v, b.v)}; }
  // Where b and c differ, a decides.
  static Vec majority(Vec a, Vec b, Vec c) { return {vbslq_u64((b ^ c).v, a.v, b.v)}; }
  static Vec add(Vec& sum, Vec a, Vec b) {
    const Vec carry = majority(sum, a, b);
    sum = sum ^ (a ^ b);
    return carry;
  }
  static int popcount(std::uint64_t x) { return vaddv_u8(vcnt_u8(vcreate_u8(x))); }
};

}  // namespace

Kernel neon_kernel() { return kernel_of<Vec>(1.2); }

}  // namespace a2lh::hamming

#include "hamming/kernel_algorithm.hpp"

namespace a2lh::hamming {
namespace {

struct Vec {
  static constexpr int kWords = 1;
  std::uint64_t v;

  static Vec load(const std::uint64_t* p) { return {*p}; }
  static Vec splat(std::uint64_t word) { return {word}; }
  static void prefetch(std::uintptr_t /*address*/) {}
  void store(std::uint64_t* p) const { *p = v; }
  [[nodiscard]] bool any() const { return v != 0; }
  Vec operator&(Vec b) const { return {v & b.v}; }
  Vec operator^(Vec b) const { return {v ^ b.v}; }
  static Vec majority(Vec a, Vec b, Vec c) { return {(b.v & c.v) | (a.v & (b.v | c.v))}; }
  static Vec add(Vec& sum, Vec a, Vec b) {
    const Vec odd = a ^ b;
    const Vec carry = (a & b) ^ (sum & odd);
    sum = sum ^ odd;
    return carry;
  }
  // The baseline x86-64 has no instruction for this.
  static int popcount(std::uint64_t x) {
    x -= (x >> 1) & 0x5555555555555555;
    x = (x & 0x3333333333333333) + ((x >> 2) & 0x3333333333333333);
    return static_cast<int>((((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56);
  }
};

}  // namespace

Kernel scalar_kernel() { return {scan<Vec>, distances<Vec>}; }

}  // namespace a2lh::hamming

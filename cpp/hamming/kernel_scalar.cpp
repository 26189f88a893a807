#include "common/bits.hpp"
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
  static int popcount(std::uint64_t x) { return count_ones(x); }
};

}  // namespace

Kernel scalar_kernel() { return kernel_of<Vec>(2.5); }

}  // namespace a2lh::hamming

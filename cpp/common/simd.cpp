#include "common/simd.hpp"

#include <algorithm>
#include <atomic>
#include <stdexcept>

#if defined(A2LH_X86) && defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif
#ifdef A2LH_HAS_VNNI
#include <cpuid.h>
#endif

namespace a2lh {
namespace {

#if defined(A2LH_X86) && defined(_MSC_VER)
bool cpu_has(int leaf, int reg, int bit) {
  int registers[4];
  __cpuid(registers, 0);
  if (registers[0] < leaf) return false;
  __cpuidex(registers, leaf, 0);
  return ((registers[reg] >> bit) & 1) != 0;
}

// The operating system must also save the wide registers on a context switch.
bool os_saves(unsigned state) { return cpu_has(1, 2, 27) && (_xgetbv(0) & state) == state; }
bool has_avx2() { return os_saves(0x6) && cpu_has(7, 1, 5) && cpu_has(1, 2, 12); }
bool has_avx512() {
  // /arch:AVX512 lets the compiler use F, DQ, BW and VL.
  return os_saves(0xE6) && cpu_has(7, 1, 16) && cpu_has(7, 1, 17) && cpu_has(7, 1, 30) &&
         cpu_has(7, 1, 31);
}
#elif defined(A2LH_EMULATE_AVX512)
bool has_avx2() { return __builtin_cpu_supports("avx2"); }
bool has_avx512() { return true; }
#elif defined(A2LH_X86)
bool has_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
bool has_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
}
#endif

std::atomic<Simd>& active() {
  static std::atomic<Simd> level{supported_simd().back()};
  return level;
}

}  // namespace

std::vector<Simd> supported_simd() {
  std::vector<Simd> levels{Simd::kScalar};
#ifdef A2LH_X86
  if (has_avx2()) levels.push_back(Simd::kAvx2);
  if (has_avx2() && has_avx512()) levels.push_back(Simd::kAvx512);
#elif defined(A2LH_NEON)
  levels.push_back(Simd::kNeon);
#endif
  return levels;
}

bool has_vnni([[maybe_unused]] Simd level) {
#ifdef A2LH_HAS_VNNI
  if (level == Simd::kAvx512) return __builtin_cpu_supports("avx512vnni") != 0;
  unsigned a = 0, b = 0, c = 0, d = 0;  // NOLINT(readability-isolate-declaration)
  static const bool has_narrow_form = __get_cpuid_count(7, 1, &a, &b, &c, &d) != 0 && (a & 16) != 0;
  return level == Simd::kAvx2 && has_narrow_form;
#else
  return false;
#endif
}

Simd active_simd() { return active().load(); }

void set_simd(Simd level) {
  const std::vector<Simd> levels = supported_simd();
  if (std::find(levels.begin(), levels.end(), level) == levels.end()) {
    throw std::invalid_argument("this CPU does not have that instruction set");
  }
  active().store(level);
}

}  // namespace a2lh

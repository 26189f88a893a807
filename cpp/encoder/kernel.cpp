#include "encoder/kernel.hpp"

#include "common/simd.hpp"

namespace a2lh::encoder {

namespace {

Kernel kernel_of_the_level() {
#ifdef A2LH_X86
  if (active_simd() == Simd::kAvx512) return avx512_kernel();
  if (active_simd() == Simd::kAvx2) return avx2_kernel();
#elif defined(A2LH_NEON)
  if (active_simd() == Simd::kNeon) return neon_kernel();
#endif
  return scalar_kernel();
}

}  // namespace

Kernel active_kernel() {
  Kernel kernel = kernel_of_the_level();
#ifdef A2LH_HAS_VNNI
  if (const Simd level = active_simd(); has_vnni(level)) {
    kernel.multiply_narrow =
        level == Simd::kAvx512 ? multiply_with_avx512_vnni : multiply_with_avx2_vnni;
  }
#endif
  return kernel;
}

}  // namespace a2lh::encoder

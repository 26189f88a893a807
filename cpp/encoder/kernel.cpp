#include "encoder/kernel.hpp"

#include "common/simd.hpp"

namespace a2lh::encoder {

Kernel active_kernel() {
#ifdef A2LH_X86
  if (active_simd() == Simd::kAvx512) return avx512_kernel();
  if (active_simd() == Simd::kAvx2) return avx2_kernel();
#elif defined(A2LH_NEON)
  if (active_simd() == Simd::kNeon) return neon_kernel();
#endif
  return scalar_kernel();
}

}  // namespace a2lh::encoder

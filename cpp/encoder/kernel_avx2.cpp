#include <immintrin.h>

#include "encoder/kernel_products.hpp"
#include "encoder/kernel_rows.hpp"
#include "encoder/kernel_shorts_x86.hpp"

namespace a2lh::encoder {
namespace {

struct Floats {
  using Value = float;
  using Vec = __m256;
  using Sum = __m256;
  static constexpr int kStep = 1;
  static constexpr int kLanes = 8;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 1;

  static Sum zero() { return _mm256_setzero_ps(); }
  static Vec load(const float* p) { return _mm256_loadu_ps(p); }
  static Vec broadcast(const float* p) { return _mm256_set1_ps(*p); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) { return _mm256_fmadd_ps(a, b, sum); }
  static void store(Sum sum, float* out, bool onto_out) {
    _mm256_storeu_ps(out, onto_out ? _mm256_add_ps(load(out), sum) : sum);
  }
};

}  // namespace

Kernel avx2_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          multiply<Shorts>, multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

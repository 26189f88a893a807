#define A2LH_512_BITS

#include <immintrin.h>

#include "encoder/kernel_products.hpp"
#include "encoder/kernel_rows.hpp"
#include "encoder/kernel_shorts_x86.hpp"

namespace a2lh::encoder {
namespace {

struct Floats {
  using Value = float;
  using Vec = __m512;
  using Sum = __m512;
  static constexpr int kStep = 1;
  static constexpr int kLanes = 16;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 4;

  static Sum zero() { return _mm512_setzero_ps(); }
  static Vec load(const float* p) { return _mm512_loadu_ps(p); }
  static Vec broadcast(const float* p) { return _mm512_set1_ps(*p); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) { return _mm512_fmadd_ps(a, b, sum); }
  static void store(Sum sum, float* out, bool onto_out) {
    _mm512_storeu_ps(out, onto_out ? _mm512_add_ps(load(out), sum) : sum);
  }
};

}  // namespace

Kernel avx512_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          multiply<Shorts>, multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

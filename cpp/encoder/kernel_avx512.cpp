#include <immintrin.h>

#include "encoder/kernel_products.hpp"
#include "encoder/kernel_rows.hpp"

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

// vpmaddwd multiplies twice as many values as a fused multiply-add does.
struct Shorts {
  using Value = std::int16_t;
  using Vec = __m512i;
  using Sum = __m512i;
  static constexpr int kStep = 2;
  static constexpr int kLanes = 16;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 4;

  static Sum zero() { return _mm512_setzero_si512(); }
  static Vec load(const Value* p) { return _mm512_loadu_si512(reinterpret_cast<const Vec*>(p)); }
  static Vec broadcast(const Value* p) {
    std::int32_t pair = 0;
    std::memcpy(&pair, p, sizeof pair);
    return _mm512_set1_epi32(pair);
  }
  static Sum multiply_add(Sum sum, Vec a, Vec b) {
    sum = _mm512_add_epi32(sum, _mm512_madd_epi16(a, b));
    A2LH_KEEP_IN_REGISTER(sum);
    return sum;
  }
  static void store(Sum sum, float* out, bool onto_out) {
    Floats::store(_mm512_maskz_cvtepi32_ps(0xFFFF, sum), out, onto_out);
  }
};

}  // namespace

Kernel avx512_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          multiply<Shorts>, multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

#include <arm_neon.h>

#include "encoder/kernel_products.hpp"
#include "encoder/kernel_rows.hpp"

namespace a2lh::encoder {
namespace {

struct Floats {
  using Value = float;
  using Vec = float32x4_t;
  using Sum = float32x4_t;
  static constexpr int kStep = 1;
  static constexpr int kLanes = 4;
  static constexpr int kRows = 6;
  static constexpr int kPanels = 1;

  static Sum zero() { return vdupq_n_f32(0); }
  static Vec load(const float* p) { return vld1q_f32(p); }
  static Vec broadcast(const float* p) { return vld1q_dup_f32(p); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) { return vfmaq_f32(sum, a, b); }
  static void store(Sum sum, float* out, bool onto_out) {
    vst1q_f32(out, onto_out ? vaddq_f32(load(out), sum) : sum);
  }
};

}  // namespace

Kernel neon_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          nullptr,          multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

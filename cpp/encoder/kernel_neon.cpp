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

// They take as many instructions as floats do, but half the memory, which is what few rows wait
// for.
struct Shorts {
  using Value = std::int16_t;
  using Vec = int16x4x2_t;  // The first values of four pairs, and their second values.
  using Sum = int32x4_t;
  static constexpr int kStep = 2;
  static constexpr int kLanes = 4;
  static constexpr int kRows = 5;
  static constexpr int kPanels = 1;

  static Sum zero() { return vdupq_n_s32(0); }
  static Vec load(const Value* p) { return vld2_s16(p); }
  static Vec broadcast(const Value* p) { return vld2_dup_s16(p); }
  static Sum multiply_add(Sum sum, Vec a, Vec b) {
    return vmlal_s16(vmlal_s16(sum, a.val[0], b.val[0]), a.val[1], b.val[1]);
  }
  static void store(Sum sum, float* out, bool onto_out) {
    Floats::store(vcvtq_f32_s32(sum), out, onto_out);
  }
};

}  // namespace

Kernel neon_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          multiply<Shorts>, multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

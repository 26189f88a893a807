#include "encoder/kernel_products.hpp"
#include "encoder/kernel_rows.hpp"

namespace a2lh::encoder {
namespace {

// Plain arrays, which the compiler maps to whatever vectors the baseline CPU has.
struct Floats {
  static constexpr int kStep = 1;
  static constexpr int kLanes = 4;
  static constexpr int kRows = 2;
  static constexpr int kPanels = 1;
  struct Vec {
    float lane[kLanes];
  };
  using Value = float;
  using Sum = Vec;

  static Sum zero() { return {}; }
  static Vec load(const float* p) { return {{p[0], p[1], p[2], p[3]}}; }
  static Vec broadcast(const float* p) { return {{*p, *p, *p, *p}}; }
  static Sum multiply_add(Sum sum, Vec a, Vec b) {
    for (int i = 0; i < kLanes; ++i) {
      const float product = a.lane[i] * b.lane[i];
      sum.lane[i] += product;
    }
    return sum;
  }
  static void store(Sum sum, float* out, bool onto_out) {
    for (int i = 0; i < kLanes; ++i) out[i] = onto_out ? out[i] + sum.lane[i] : sum.lane[i];
  }
};

}  // namespace

Kernel scalar_kernel() {
  return {scale_row<float>, scale_row<double>,       squared_norm, narrow, multiply<Floats>,
          nullptr,          multiply_sparse<Floats>, gaussian};
}

}  // namespace a2lh::encoder

// The contract between the encoder and the kernels built for each instruction set.
//
// Every sum is taken in an order that depends on the model alone. Tiles of any shape give each
// output the same operations, so a row's result cannot depend on the rows beside it.
//
// This header holds data only. An inline function here would be compiled with AVX-512 too, and
// the linker could hand that copy to a CPU without it.
#pragma once

#include <cstdint>

namespace a2lh::encoder {

// The right side of a product is packed in panels of this many columns.
constexpr std::int64_t kPanelColumns = 16;

// A product is summed in stretches of the depth, and the stretches are then added in float32.
// A 16-bit vector is scaled so that no stretch is longer than kNarrowLength. By Cauchy-Schwarz,
// the sum of a stretch then fits in int32, and so is exact.
// Shorter stretches allow a finer grid, and cost more additions.
constexpr std::int64_t kFloatStretch = 256;
constexpr std::int64_t kNarrowStretch = 64;
constexpr float kNarrowLength = 46300.0F;

// out = rows * panels. A float panel is [depth][16]. A 16-bit panel is [depth / 2][16][2].
template <class T>
struct Product {
  const T* rows;
  std::int64_t n_rows;
  std::int64_t row_stride;
  const T* panels;
  std::int64_t n_panels;
  std::int64_t depth;  // Even, for 16-bit values.
  float* out;
  std::int64_t out_stride;
};

// t = unit(root((x - origin) * scale)), where the last two steps are optional.
struct Scaling {
  const double* origin;
  const double* scale;
  std::int64_t width;
  bool root;
  bool unit;
};

// A vector as `step` times whole numbers, with the squared length that it then has.
struct Rounded {
  float step;
  float squared_norm;
};

// What turns inner products with the anchors into exp(-gamma * |t - anchor|^2) - mean.
struct Gaussian {
  const float* steps;
  const float* squared_norms;
  const float* mean;
  std::int64_t n_anchors;
  float gamma;
};

struct Kernel {
  // These two return false if the row holds NaN or infinity.
  bool (*scale_floats)(const Scaling& scaling, const float* row, float* out);
  bool (*scale_doubles)(const Scaling& scaling, const double* row, float* out);
  float (*squared_norm)(const float* values, std::int64_t count);
  // An odd count is padded with a zero.
  Rounded (*narrow)(const float* values, std::int64_t count, std::int16_t* out);
  void (*multiply)(const Product<float>& product);
  // Null where there are no vectors for them.
  void (*multiply_narrow)(const Product<std::int16_t>& product);
  // The product of one sparse row, whose values are `product.rows`, at the given depths.
  void (*multiply_sparse)(const Product<float>& product, const std::int64_t* depths,
                          std::int64_t count);
  void (*gaussian)(const Gaussian& gaussian, Rounded row, float* products);
};

Kernel scalar_kernel();
Kernel avx2_kernel();
Kernel avx512_kernel();
Kernel neon_kernel();

// These give the very same sums as the kernels of their width, with fewer instructions.
void multiply_with_avx2_vnni(const Product<std::int16_t>& product);
void multiply_with_avx512_vnni(const Product<std::int16_t>& product);

// The kernel of `active_simd()`.
Kernel active_kernel();

}  // namespace a2lh::encoder

#define A2LH_VNNI

#include "encoder/kernel_shorts_x86.hpp"

namespace a2lh::encoder {

void multiply_with_avx2_vnni(const Product<std::int16_t>& product) { multiply<Shorts>(product); }

}  // namespace a2lh::encoder

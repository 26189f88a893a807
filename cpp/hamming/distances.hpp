// Every distance between two sets of packed codes.
#pragma once

#include "common/parallel.hpp"

namespace a2lh::hamming {

// out[i][j] becomes the distance between left[i] and right[j].
void distance_matrix(Codes left, Codes right, Matrix<std::int32_t> out, Workers& workers);

}  // namespace a2lh::hamming

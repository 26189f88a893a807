#include "rbf/gaussian_algorithm.hpp"

namespace a2lh::rbf {

GaussianPass avx512_gaussian() { return gaussian; }

}  // namespace a2lh::rbf

#include "rbf/gaussian_algorithm.hpp"

namespace a2lh::rbf {

GaussianPass avx2_gaussian() { return gaussian; }

}  // namespace a2lh::rbf

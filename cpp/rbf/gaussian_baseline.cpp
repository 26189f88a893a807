#include "rbf/gaussian_algorithm.hpp"

namespace a2lh::rbf {

GaussianPass baseline_gaussian() { return gaussian; }

}  // namespace a2lh::rbf

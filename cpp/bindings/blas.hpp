#pragma once

#include "rbf/seating.hpp"

namespace a2lh::bindings {

// SciPy's sgemm. This imports SciPy, so it needs the GIL; the result does not.
rbf::Multiply scipy_multiply();

}  // namespace a2lh::bindings

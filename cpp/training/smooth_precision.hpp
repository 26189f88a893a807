// A differentiable average precision, which the ranking refinement climbs.
#pragma once

#include "common/views.hpp"

namespace a2lh::training {

// Each row holds one query's similarities, in [-1, 1]. Every item is shared linearly between the
// two nearest of n_bins + 1 evenly spaced levels, and a level counts as a tie.
// Returns the sum of the queries' average precisions, and writes its gradient.
double smooth_precision(Matrix<const float> similarities, Matrix<const bool> relevant, int n_bins,
                        Matrix<float> gradient);

}  // namespace a2lh::training

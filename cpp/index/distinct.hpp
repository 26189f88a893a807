// Finding the codes that are equal.
#pragma once

#include <vector>

#include "common/parallel.hpp"

namespace a2lh::indexing {

// Numbers the distinct codes in order of first appearance.
struct Distinct {
  Distinct(Codes codes, Workers& workers);

  std::vector<Size> numbers;  // Of each code.
  std::vector<Size> firsts;   // The row at which each number first appears.
};

}  // namespace a2lh::indexing

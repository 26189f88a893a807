// Connected components, by union-find. Each item's parent is never a later item.
#pragma once

#include <algorithm>

#include "common/views.hpp"

namespace a2lh::indexing {

inline Size find_root(Size* parents, Size item) {
  while (parents[item] != item) item = parents[item] = parents[parents[item]];
  return item;
}

inline void connect(Size* parents, Size a, Size b) {
  const Size left = find_root(parents, a);
  const Size right = find_root(parents, b);
  parents[std::max(left, right)] = std::min(left, right);
}

}  // namespace a2lh::indexing

#include "index/rerank.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace a2lh::indexing {
namespace {

constexpr Size kLanes = 8;

// The sum of term(j). Separate lanes let the compiler use vectors without reordering the sum.
template <class Term>
float sum(Size begin, Size end, const Term& term) {
  std::array<float, kLanes> lanes{};
  Size j = begin;
  for (; j + kLanes <= end; j += kLanes) {
    for (Size lane = 0; lane < kLanes; ++lane) lanes[lane] += term(j + lane);
  }
  for (; j < end; ++j) lanes[0] += term(j);
  return std::accumulate(lanes.begin(), lanes.end(), 0.0F);
}

float similarity(const std::uint8_t* stored, const float* query, const std::vector<Part>& parts) {
  const auto value = [&](Size j) { return static_cast<float>(stored[j] - 128); };
  float total = 0;
  float weight = 0;
  Size begin = 0;
  for (const Part& part : parts) {
    const float squares = sum(begin, part.end, [&](Size j) { return value(j) * value(j); }) *
                          sum(begin, part.end, [&](Size j) { return query[j] * query[j]; });
    if (squares > 0) {
      const float dot = sum(begin, part.end, [&](Size j) { return value(j) * query[j]; });
      total += part.weight * dot / std::sqrt(squares);
      weight += part.weight;
    }
    begin = part.end;
  }
  return weight > 0 ? total / weight : -1;
}

}  // namespace

void similarities(Matrix<const std::uint8_t> stored, Matrix<const float> queries,
                  const std::vector<Part>& parts, float* out) {
  for (Size i = 0; i < stored.rows; ++i) {
    out[i] = similarity(stored[i], queries[queries.rows == 1 ? 0 : i], parts);
  }
}

}  // namespace a2lh::indexing

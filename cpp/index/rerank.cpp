#include "index/rerank.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace a2lh::indexing {
namespace {

constexpr Size kLanes = 8;
// At 0, a record would gain by lacking a part; at 1, it would lose to worse records that have it.
constexpr float kAbsentWeight = 0.5F;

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
  bool has_any = false;
  Size begin = 0;
  for (const Part& part : parts) {
    const float own = sum(begin, part.end, [&](Size j) { return value(j) * value(j); });
    const float asked = sum(begin, part.end, [&](Size j) { return query[j] * query[j]; });
    if (asked > 0) weight += own > 0 ? part.weight : kAbsentWeight * part.weight;
    if (own * asked > 0) {
      const float dot = sum(begin, part.end, [&](Size j) { return value(j) * query[j]; });
      total += part.weight * dot / std::sqrt(own * asked);
      has_any = true;
    }
    begin = part.end;
  }
  return has_any ? total / weight : -1;
}

}  // namespace

void similarities(Matrix<const std::uint8_t> stored, Matrix<const float> queries,
                  const std::vector<Part>& parts, float* out) {
  for (Size i = 0; i < stored.rows; ++i) {
    out[i] = similarity(stored[i], queries[queries.rows == 1 ? 0 : i], parts);
  }
}

}  // namespace a2lh::indexing

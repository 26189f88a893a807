#include "index/rerank.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

namespace a2lh::indexing {
namespace {

constexpr Size kLanes = 16;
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

// The squared length of a stored part. Whole numbers are summed in any order, and so in vectors.
float squared_length(const std::uint8_t* stored, Size begin, Size end) {
  constexpr Size kRun = 1 << 16;  // The squares of this many values fit in 32 bits.
  float total = 0;
  for (Size first = begin; first < end; first += kRun) {
    std::int32_t run = 0;
    for (Size j = first; j < std::min(first + kRun, end); ++j) {
      const auto value = static_cast<std::int16_t>(stored[j] - 128);
      run += value * value;
    }
    total += static_cast<float>(run);
  }
  return total;
}

// The length of each part of a query.
void measure(const float* query, const std::vector<Part>& parts, std::vector<float>& lengths) {
  lengths.clear();
  Size begin = 0;
  for (const Part& part : parts) {
    lengths.push_back(std::sqrt(sum(begin, part.end, [&](Size j) { return query[j] * query[j]; })));
    begin = part.end;
  }
}

float similarity(const std::uint8_t* stored, const float* query, const std::vector<Part>& parts,
                 const std::vector<float>& lengths) {
  const auto product = [&](Size j) { return static_cast<float>(stored[j] - 128) * query[j]; };
  float total = 0;
  float weight = 0;
  bool has_any = false;
  for (std::size_t p = 0; p < parts.size(); ++p) {
    const Part& part = parts[p];
    if (part.weight == 0 || lengths[p] == 0) continue;
    const Size begin = p == 0 ? 0 : parts[p - 1].end;
    const float own = std::sqrt(squared_length(stored, begin, part.end));
    weight += own > 0 ? part.weight : kAbsentWeight * part.weight;
    if (own == 0) continue;
    total += part.weight * sum(begin, part.end, product) / (own * lengths[p]);
    has_any = true;
  }
  return has_any ? total / weight : -1;
}

}  // namespace

void similarities(Matrix<const std::uint8_t> stored, Matrix<const float> queries,
                  const std::vector<Part>& parts, float* out) {
  std::vector<float> lengths;
  for (Size i = 0; i < stored.rows; ++i) {
    const float* query = queries[queries.rows == 1 ? 0 : i];
    if (i == 0 || queries.rows > 1) measure(query, parts, lengths);
    out[i] = similarity(stored[i], query, parts, lengths);
  }
}

}  // namespace a2lh::indexing

#include "collection/rerank.hpp"

#include <algorithm>
#include <cmath>

#include "common/bits.hpp"

namespace a2lh::collection {
namespace {

// At 0, a record would gain by lacking a part; at 1, it would lose to worse records that have it.
constexpr float kAbsentWeight = 0.5F;
constexpr double kLargestValue = 32767;
constexpr Size kRun = 256;  // The products of this many values fit in 32 bits.

// A query in 16 bits, each part at a scale of its own. Whole numbers may be summed in any order, so
// the compiler multiplies and adds many of them at once.
struct Query {
  void assign(const float* given, const std::vector<Part>& parts) {
    values.resize(parts.empty() ? 0 : parts.back().end);
    lengths.clear();
    Size begin = 0;
    for (const Part& part : parts) {
      float largest = 0;
      for (Size j = begin; j < part.end; ++j) largest = std::max(largest, std::abs(given[j]));
      const double scale = largest > 0 ? kLargestValue / largest : 0;
      std::int64_t squares = 0;
      for (Size j = begin; j < part.end; ++j) {
        const double value = std::isfinite(given[j]) ? given[j] * scale : 0;
        values[j] = static_cast<std::int16_t>(value + std::copysign(0.5, value));
        squares += std::int64_t{values[j]} * values[j];
      }
      lengths.push_back(std::sqrt(static_cast<double>(squares)));
      begin = part.end;
    }
  }

  std::vector<std::int16_t> values;
  std::vector<double> lengths;  // Of the parts.
};

struct Sums {
  std::int64_t products = 0;
  std::int64_t squares = 0;  // Of the stored values.
};

Sums sums_of(const std::uint8_t* stored, const std::int16_t* query, Size begin, Size end) {
  Sums sums;
  for (Size first = begin; first < end; first += kRun) {
    const Size last = std::min(first + kRun, end);
    std::int32_t products = 0;
    std::int32_t squares = 0;
    for (Size j = first; j < last; ++j) {
      const auto value = static_cast<std::int16_t>(stored[j] - 128);
      products += value * query[j];
      squares += value * value;
    }
    sums.products += products;
    sums.squares += squares;
  }
  return sums;
}

float similarity(const std::uint8_t* stored, const Query& query, const std::vector<Part>& parts) {
  double total = 0;
  double weight = 0;
  bool has_any = false;
  for (std::size_t p = 0; p < parts.size(); ++p) {
    const Part& part = parts[p];
    if (part.weight == 0 || query.lengths[p] == 0) continue;
    const Sums sums = sums_of(stored, query.values.data(), p == 0 ? 0 : parts[p - 1].end, part.end);
    weight += sums.squares > 0 ? part.weight : kAbsentWeight * part.weight;
    if (sums.squares == 0) continue;
    const double lengths = std::sqrt(static_cast<double>(sums.squares)) * query.lengths[p];
    total += part.weight * static_cast<double>(sums.products) / lengths;
    has_any = true;
  }
  return has_any ? static_cast<float>(total / weight) : -1;
}

}  // namespace

void similarities(Matrix<const std::uint8_t> stored, const Size* places, Size count,
                  Matrix<const float> queries, const std::vector<Part>& parts, float* out) {
  constexpr Size kAhead = 4;
  constexpr Size kLineBytes = 64;
  Query query;
  for (Size i = 0; i < count; ++i) {
    for (Size j = 0; i + kAhead < count && j < stored.cols; j += kLineBytes)
      prefetch(stored[places[i + kAhead]] + j);
    if (i == 0 || queries.rows > 1) query.assign(queries[i], parts);
    out[i] = similarity(stored[places[i]], query, parts);
  }
}

}  // namespace a2lh::collection

// Exact Hamming search, by the tables or by the scan. Hits are sorted by distance, then position.
#pragma once

#include <functional>
#include <stdexcept>

#include "index/lookup.hpp"

namespace a2lh::indexing {

struct Index {
  hamming::Database database;
  std::vector<const Segment*> segments;  // Side by side from position 0. They may end early.
  // If there are positions here, these are the eligible items' codes alone, which scan faster.
  hamming::Database subset;
  const Size* subset_positions = nullptr;
};

struct Request {
  Codes queries;
  Size k;  // At least 1; or kAll.
  Size radius;
  const Size* after = nullptr;  // For each query, the position that its hits must come after.
  Size most_hits = kAll;        // Over all queries, where k is kAll.
};

struct TooManyHits : std::length_error {
  TooManyHits() : std::length_error("there are too many hits") {}
};

// Calls answer(query, hits) once for each query, from any thread. Returns how many of the queries
// the tables answered, at least in part.
Size search(const Index& index, const Request& request, Workers& workers,
            const std::function<void(Size, Hits&&)>& answer);

}  // namespace a2lh::indexing

// Hamming search, by the tables, the partitions or the scan. Hits are sorted by distance, then
// position.
#pragma once

#include <functional>
#include <stdexcept>

#include "index/lookup.hpp"
#include "partitions/margins.hpp"

namespace a2lh::indexing {

struct Index {
  hamming::Database database;
  std::vector<const Segment*> segments;  // Side by side from position 0. They may end early.
  // If there are positions here, these are the codes of only some items, which scan faster. They
  // include all the eligible ones.
  hamming::Database subset;
  const Size* subset_positions = nullptr;
};

struct Request {
  Codes queries;
  Size k;  // At least 1; or kAll.
  Size radius;
  const Size* after = nullptr;  // For each query, the position that its hits must come after.
  Size most_hits = kAll;        // Over all queries, where k is kAll.
  partitions::Plan plan = {};   // If it has routes, the k nearest are approximate.
};

struct TooManyHits : std::length_error {
  TooManyHits() : std::length_error("there are too many hits") {}
};

// How many queries each structure answered, at least in part.
struct Helped {
  Size by_tables = 0;
  Size by_partitions = 0;
};

// The choice between the tables and the scan follows the CPU and its cores. A test that needs the
// same choice everywhere states what the scan costs for one plane. Zero ends that.
void assume_scan_cost(double nanoseconds);

// Calls answer(query, hits) once for each query, from any thread.
Helped search(const Index& index, const Request& request, Workers& workers,
              const std::function<void(Size, Hits&&)>& answer);

}  // namespace a2lh::indexing

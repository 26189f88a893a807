// Retrieval metrics of a Hamming ranking, by counting items at each distance: nothing is sorted.
// An item is relevant to a query if they share a label. An undefined ratio counts as zero.
#pragma once

#include <cstdint>
#include <vector>

#include "common/parallel.hpp"
#include "common/views.hpp"

namespace a2lh::metrics {

enum class Ties : std::uint8_t {
  kAverage,        // The mean over every order of the items at one distance.
  kDatabaseOrder,  // The earlier item first.
};

struct Task {
  Codes queries;
  Codes database;
  Sparse query_labels;
  Sparse members;             // One row a label, listing the database items that carry it.
  std::vector<Size> cutoffs;  // Ascending, from 1 to the size of the database.
  Ties ties = Ties::kAverage;
};

// One row for each query.
struct Scores {
  Matrix<double> average_precision;  // One column a cutoff.
  Matrix<double> precision;
  // One column for each radius, from 0 to 64 times the codes' words. The precision within a
  // radius that holds no item is -1.
  Matrix<double> radius_precision;
  Matrix<double> radius_recall;
};

void score(const Task& task, const Scores& out, Workers& workers);

}  // namespace a2lh::metrics

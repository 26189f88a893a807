// The anchors of an RBF kernel, in the three forms that rows are multiplied with.
#pragma once

#include <vector>

#include "encoder/panels.hpp"
#include "encoder/scaler.hpp"

namespace a2lh::encoder {

// What the exponential needs of each anchor.
struct AnchorNorms {
  std::vector<float> steps;  // All ones, unless the anchors are rounded.
  std::vector<float> squared;

  void add(Rounded anchor) {
    steps.push_back(anchor.step);
    squared.push_back(anchor.squared_norm);
  }
};

// Rows and anchors are multiplied around the anchors' centre, where less of a distance is lost to
// cancellation.
struct DenseAnchors {
  DenseAnchors(const Kernel& kernel, Matrix<const float> anchors);

  // `out` may be `row` itself.
  void subtract_centre(const float* row, float* out) const;

  Matrix<const float> rows;
  std::vector<float> centre;
  Panels<float> panels;
  AnchorNorms norms;
};

// The same as 16-bit integers, at half the memory and half the instructions. The features are then
// exactly those of a slightly moved row and slightly moved anchors.
struct NarrowAnchors {
  NarrowAnchors(const Kernel& kernel, const DenseAnchors& anchors);

  Panels<std::int16_t> panels;
  AnchorNorms norms;
};

// An inverted index: for each column, the anchors that have it.
struct SparseAnchors {
  SparseAnchors(const Kernel& kernel, Sparse anchors);

  // How many pairs of a column and an anchor the row touches.
  [[nodiscard]] Size count_postings(const SparseRow& row) const;

  // Calls add(anchor, term) for each term of the row's inner products with the anchors.
  template <class Add>
  void for_each_term(const SparseRow& row, const Add& add) const {
    for (Size i = 0; i < row.size(); ++i) {
      const float value = row.values[i];
      const Posting* end = postings.data() + offsets[row.columns[i] + 1];
      for (const Posting* p = postings.data() + offsets[row.columns[i]]; p != end; ++p) {
        add(p->anchor, value * p->value);
      }
    }
  }

  struct Posting {
    std::uint32_t anchor;
    float value;
  };
  std::vector<Size> offsets;
  std::vector<Posting> postings;
  AnchorNorms norms;
};

}  // namespace a2lh::encoder

// values = weights * phi(x) + bias, and the signs of those values. The features of one block of
// rows are all that is ever held.
#pragma once

#include "encoder/feature_map.hpp"

namespace a2lh::encoder {

// It borrows the map and the arrays, and never changes, so threads may share it.
class HashFunction {
 public:
  // `weights` has one row for each bit.
  HashFunction(const FeatureMap& map, Matrix<const float> weights, const float* bias);

  [[nodiscard]] Size n_bits() const { return weights_.rows; }

  // Whether dense rows are multiplied as 16-bit integers.
  [[nodiscard]] bool is_narrow() const { return narrow_.has_value(); }

  void project(const Rows& rows, Matrix<float> out, Workers& workers) const;
  void encode(const Rows& rows, Matrix<Word> out, Workers& workers) const;

 private:
  class Task;

  template <class Emit>
  void run(const Rows& rows, Workers& workers, const Emit& emit) const;

  void prepare_for_sparse_rows();
  [[nodiscard]] bool is_safe(const NarrowAnchors& narrow) const;
  [[nodiscard]] std::vector<float> project_some_anchors(const NarrowAnchors* narrow) const;

  const FeatureMap& map_;
  Matrix<const float> weights_;
  const float* bias_;
  Panels<float> panels_;
  std::optional<NarrowAnchors> narrow_;

  // A sparse row t shares no column with most anchors. Their features are then
  // exp(-gamma * |t|^2) * at_origin_, so their part of each value can be summed beforehand.
  std::vector<float> at_origin_;
  std::vector<double> weighted_at_origin_;  // weights * at_origin_
  std::vector<double> constant_;            // bias - weights * mean
};

}  // namespace a2lh::encoder

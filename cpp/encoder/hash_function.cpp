#include "encoder/hash_function.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace a2lh::encoder {
namespace {

// Below this width, the product with the anchors is not what takes the time.
constexpr Size kLeastNarrowWidth = 64;
constexpr Size kProbes = 24;

// Rounding may move a value by at most this share of a typical one, with this many standard
// deviations to spare: as measured, and for a row at which every feature is at its steepest.
constexpr double kTolerance = 1e-3;
constexpr double kMeasuredDeviations = 7;
constexpr double kWorstDeviations = 3;

}  // namespace

// One thread's buffers.
class HashFunction::Task {
 public:
  Task(const HashFunction& function, Size capacity)
      : f_(function),
        map_(function.map_),
        scaler_(map_.kernel, map_.scaling, map_.columns),
        block_(map_, f_.narrow_ ? &*f_.narrow_ : nullptr,
               map_.is_sparse && !map_.sparse ? 0 : capacity),
        values_(capacity * f_.panels_.n_columns()) {
    const Size n_anchors = map_.sparse ? map_.size : 0;
    products_.resize(n_anchors);
    is_touched_.resize(n_anchors);
    touched_.resize(n_anchors + 1);
    gathered_.resize(3 * n_anchors);
  }

  // Calls emit(row, values) for each row, in no particular order.
  template <class Emit>
  void run(const Rows& rows, Size first, Size count, const Emit& emit) {
    std::array<Size, kBlockRows> in_block{};
    Size n_in_block = 0;
    for (Size row = first; row < first + count; ++row) {
      if (!map_.is_sparse) {
        scaler_.dense(rows, row, block_.next_row());
      } else if (const SparseRow& sparse = scaler_.sparse(rows, row); touches_many(sparse)) {
        block_.add(sparse);
      } else {
        emit(row, project_alone(sparse));
        continue;
      }
      in_block[n_in_block++] = row;
    }
    if (n_in_block == 0) return;
    const Matrix<const float> features = block_.finish();
    const Matrix<float> values{values_.data(), n_in_block, f_.panels_.n_columns()};
    map_.kernel.multiply(f_.panels_.product(features.data, n_in_block, features.cols, values.data));
    for (Size i = 0; i < n_in_block; ++i) {
      for (Size bit = 0; bit < f_.n_bits(); ++bit) values[i][bit] += f_.bias_[bit];
      emit(in_block[i], values[i]);
    }
  }

 private:
  // Then the product with all features is the faster way. The choice depends on the row alone.
  [[nodiscard]] bool touches_many(const SparseRow& row) const {
    return map_.sparse && 5 * map_.sparse->count_postings(row) > 2 * map_.size;
  }

  const float* project_alone(const SparseRow& row) {
    const Kernel& kernel = map_.kernel;
    const float* terms = row.values.data();
    const Size* depths = row.columns.data();
    Size count = row.size();
    double decay = 0;
    if (map_.sparse) {
      const float norm = row.squared_norm;
      decay = std::exp(-static_cast<double>(map_.gamma) * norm);
      count =
          gather_touched(*map_.sparse, row, norm, decay > 1e-12 ? static_cast<float>(decay) : 0);
      terms = gathered_.data();
      depths = touched_.data();
    }
    float* values = values_.data();
    kernel.multiply_sparse(f_.panels_.product(terms, 1, 0, values), depths, count);
    for (Size bit = 0; bit < f_.n_bits(); ++bit) {
      values[bit] += static_cast<float>(f_.constant_[bit] + decay * f_.weighted_at_origin_[bit]);
    }
    return values;
  }

  // Lists the anchors that share a column with the row, and by how much their features exceed
  // those that they would have without it. Returns their number.
  Size gather_touched(const SparseAnchors& anchors, const SparseRow& row, float norm, float decay) {
    Size count = 0;
    float* products = products_.data();
    Size* touched = touched_.data();
    std::uint16_t* is_touched = is_touched_.data();
    anchors.for_each_term(row, [&](Size anchor, float term) {
      products[anchor] += term;
      touched[count] = anchor;
      count += 1 - is_touched[anchor];
      is_touched[anchor] = 1;
    });
    const Matrix<float> gathered{gathered_.data(), 3, count};
    for (Size i = 0; i < count; ++i) {
      const Size anchor = touched[i];
      gathered[0][i] = std::exchange(products[anchor], 0.0F);
      gathered[1][i] = anchors.norms.squared[anchor];
      gathered[2][i] = decay * f_.at_origin_[anchor];
      is_touched[anchor] = 0;
    }
    const Gaussian gaussian{anchors.norms.steps.data(), gathered[1], gathered[2], count,
                            map_.gamma};
    map_.kernel.gaussian(gaussian, {1.0F, norm}, gathered[0]);
    return count;
  }

  const HashFunction& f_;
  const FeatureMap& map_;
  Scaler scaler_;
  FeatureBlock block_;
  Buffer<float> values_;
  std::vector<float> products_;
  std::vector<std::uint16_t> is_touched_;
  std::vector<Size> touched_;
  std::vector<float> gathered_;
};

HashFunction::HashFunction(const FeatureMap& map, Matrix<const float> weights, const float* bias)
    : map_(map), weights_(weights), bias_(bias), panels_(weights) {
  if (map.is_sparse) prepare_for_sparse_rows();
  if (map.dense && map.kernel.multiply_narrow != nullptr &&
      map.scaling.width >= kLeastNarrowWidth) {
    NarrowAnchors narrow(map.kernel, *map.dense);
    if (is_safe(narrow)) narrow_ = std::move(narrow);
  }
}

void HashFunction::prepare_for_sparse_rows() {
  at_origin_.resize(map_.size);
  if (map_.sparse) {
    const std::vector<float> zeros(map_.size);
    Gaussian uncentred = map_.gaussian(map_.sparse->norms);
    uncentred.mean = zeros.data();
    map_.kernel.gaussian(uncentred, {1.0F, 0.0F}, at_origin_.data());
  }
  for (Size bit = 0; bit < n_bits(); ++bit) {
    const auto weighted = [&](const float* values) {
      return std::inner_product(values, values + map_.size, weights_[bit], 0.0, std::plus<>(),
                                std::multiplies<double>());
    };
    weighted_at_origin_.push_back(weighted(at_origin_.data()));
    constant_.push_back(bias_[bit] - weighted(map_.mean));
  }
}

// Two things must hold. On some of the anchors, which are real rows, the 16-bit values agree with
// the float32 ones. And so they do by a bound that holds for any row: rounding moves an anchor by
// step / sqrt(12) along any direction, and a feature's slope is at most sqrt(2 * gamma / e).
bool HashFunction::is_safe(const NarrowAnchors& narrow) const {
  std::vector<float> exact = project_some_anchors(nullptr);
  const std::vector<float> rounded = project_some_anchors(&narrow);
  double measured = 0;
  for (std::size_t i = 0; i < exact.size(); ++i) {
    measured += std::pow(rounded[i] - exact[i], 2) / static_cast<double>(exact.size());
    exact[i] = std::abs(exact[i]);
  }
  if (!std::isfinite(measured)) return false;
  const auto median = exact.begin() + static_cast<Size>(exact.size() / 2);
  std::nth_element(exact.begin(), median, exact.end());
  const double allowed = kTolerance * *median;

  std::vector<float> moves(map_.size);
  double bound = 0;
  for (Size bit = 0; bit < n_bits(); ++bit) {
    for (Size i = 0; i < map_.size; ++i) moves[i] = weights_[bit][i] * narrow.norms.steps[i];
    bound += map_.kernel.squared_norm(moves.data(), map_.size) / static_cast<double>(12 * n_bits());
  }
  bound *= 2.0 * map_.gamma / std::exp(1.0);
  return kMeasuredDeviations * std::sqrt(measured) <= allowed &&
         kWorstDeviations * std::sqrt(bound) <= allowed;
}

std::vector<float> HashFunction::project_some_anchors(const NarrowAnchors* narrow) const {
  const Matrix<const float> anchors = map_.dense.value().rows;
  const Size count = std::min(kProbes, anchors.rows);
  FeatureBlock block(map_, narrow, count);
  for (Size i = 0; i < count; ++i) {
    std::copy_n(anchors[i * anchors.rows / count], anchors.cols, block.next_row());
  }
  const Matrix<const float> features = block.finish();
  std::vector<float> padded(count * panels_.n_columns());
  map_.kernel.multiply(panels_.product(features.data, count, features.cols, padded.data()));
  std::vector<float> values;
  for (Size i = 0; i < count; ++i) {
    for (Size bit = 0; bit < n_bits(); ++bit) {
      values.push_back(padded[i * panels_.n_columns() + bit] + bias_[bit]);
    }
  }
  return values;
}

template <class Emit>
void HashFunction::run(const Rows& rows, Workers& workers, const Emit& emit) const {
  constexpr Size kTypicalEntries = 64;
  const Size n_terms = map_.is_sparse && !map_.sparse ? kTypicalEntries : map_.size;
  const Size cost = n_terms * (n_bits() + (map_.dense ? map_.scaling.width : 0));
  for_each_block(count_rows(rows), cost, workers, [&](Size capacity) {
    return [&, task = Task(*this, capacity)](Size first, Size count) mutable {
      task.run(rows, first, count, emit);
    };
  });
}

void HashFunction::project(const Rows& rows, Matrix<float> out, Workers& workers) const {
  run(rows, workers,
      [&](Size row, const float* values) { std::copy_n(values, out.cols, out[row]); });
}

void HashFunction::encode(const Rows& rows, Matrix<Word> out, Workers& workers) const {
  run(rows, workers, [&](Size row, const float* values) {
    for (Size first = 0; first < n_bits(); first += kWordBits) {
      Word word = 0;
      for (Size bit = first; bit < std::min(first + kWordBits, n_bits()); ++bit) {
        word |= static_cast<Word>(values[bit] > 0) << (bit - first);
      }
      out[row][first / kWordBits] = word;
    }
  });
}

}  // namespace a2lh::encoder

// The matrix products of the encoder, over any vector type.
//
// Each instruction set instantiates these with an `Ops` from its own unnamed namespace, which
// keeps every instance private to that file. `Ops` gives:
//     Value, the type of the inputs, of which kStep are consumed by one multiplication;
//     Vec and Sum, vectors of kLanes inputs and sums; kRows and kPanels, the shape of its tile;
//     zero, load, broadcast, multiply_add(sum, a, b), and store(sum, out, onto_out).
#pragma once

#include "common/inline.hpp"
#include "encoder/kernel.hpp"

namespace a2lh::encoder {

// One row fills the registers with this many panels, which also hides the latency of its sums.
constexpr int kGroup = 4;

template <class Ops, int kRows, int kPanels>
struct Tile {
  using Value = typename Ops::Value;
  static constexpr int kPerPanel = kPanelColumns / Ops::kLanes;
  static constexpr int kVectors = kPanels * kPerPanel;
  typename Ops::Sum sums[kRows][kVectors];

  A2LH_INLINE Tile() {
    A2LH_UNROLL for (int r = 0; r < kRows; ++r) {
      A2LH_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] = Ops::zero();
    }
  }

  // Adds one step of the depth: `rows` and `panels` point to its values.
  A2LH_INLINE void add(const Value* rows, std::int64_t row_stride, const Value* panels,
                       std::int64_t panel_stride) {
    typename Ops::Vec right[kVectors];
    A2LH_UNROLL for (std::int64_t v = 0; v < kVectors; ++v) {
      right[v] = Ops::load(panels + v / kPerPanel * panel_stride +
                           v % kPerPanel * Ops::kLanes * Ops::kStep);
    }
    A2LH_UNROLL for (std::int64_t r = 0; r < kRows; ++r) {
      const auto left = Ops::broadcast(rows + r * row_stride);
      A2LH_UNROLL for (int v = 0; v < kVectors; ++v) {
        sums[r][v] = Ops::multiply_add(sums[r][v], left, right[v]);
      }
    }
  }

  A2LH_INLINE void store(float* out, std::int64_t stride, bool onto_out) const {
    A2LH_UNROLL for (std::int64_t r = 0; r < kRows; ++r) {
      A2LH_UNROLL for (std::int64_t v = 0; v < kVectors; ++v) {
        Ops::store(sums[r][v], out + r * stride + v * Ops::kLanes, onto_out);
      }
    }
  }
};

template <class Ops, int kRows, int kPanels>
void multiply_tile(const Product<typename Ops::Value>& p, std::int64_t row, std::int64_t panel) {
  constexpr std::int64_t kStretch = Ops::kStep == 1 ? kFloatStretch : kNarrowStretch;
  const std::int64_t depth = p.depth;
  const std::int64_t row_stride = p.row_stride;
  const std::int64_t out_stride = p.out_stride;
  const auto* rows = p.rows + row * row_stride;
  const auto* panels = p.panels + panel * depth * kPanelColumns;
  float* out = p.out + row * out_stride + panel * kPanelColumns;
  for (std::int64_t first = 0; first < depth; first += kStretch) {
    const std::int64_t end = first + kStretch < depth ? first + kStretch : depth;
    Tile<Ops, kRows, kPanels> tile;
    std::int64_t d = first;
    do {
      tile.add(rows + d, row_stride, panels + d * kPanelColumns, depth * kPanelColumns);
      d += Ops::kStep;
    } while (d < end);
    tile.store(out, out_stride, first > 0);
  }
}

// The rows that do not fill a tile. The fewer they are, the more panels they take at once.
template <class Ops, int kRows, int kPanels>
void multiply_last_rows(const Product<typename Ops::Value>& p, std::int64_t first) {
  if constexpr (kRows > 0) {
    if (p.n_rows % Ops::kRows != kRows)
      return multiply_last_rows<Ops, kRows - 1, kPanels>(p, first);
    constexpr int kMost = kRows == 1 ? kGroup : (kRows == 2 ? 2 : 1) * Ops::kPanels;
    constexpr int kAtOnce = kPanels < kMost ? kPanels : kMost;
    for (std::int64_t panel = first; panel < first + kPanels; panel += kAtOnce) {
      multiply_tile<Ops, kRows, kAtOnce>(p, p.n_rows - kRows, panel);
    }
  }
}

// A few panels stay in cache while every row visits them.
template <class Ops, int kPanels>
void multiply_panels(const Product<typename Ops::Value>& p, std::int64_t first) {
  constexpr int kAtOnce = kPanels < Ops::kPanels ? kPanels : Ops::kPanels;
  for (std::int64_t panel = first; panel < first + kPanels; panel += kAtOnce) {
    for (std::int64_t row = 0; row + Ops::kRows <= p.n_rows; row += Ops::kRows) {
      multiply_tile<Ops, Ops::kRows, kAtOnce>(p, row, panel);
    }
  }
  multiply_last_rows<Ops, Ops::kRows - 1, kPanels>(p, first);
}

template <class Ops>
void multiply(const Product<typename Ops::Value>& p) {
  std::int64_t panel = 0;
  for (; panel + kGroup <= p.n_panels; panel += kGroup) multiply_panels<Ops, kGroup>(p, panel);
  for (; panel < p.n_panels; ++panel) multiply_panels<Ops, 1>(p, panel);
}

template <class Ops, int kPanels>
void multiply_sparse_panels(const Product<float>& p, const std::int64_t* depths, std::int64_t count,
                            std::int64_t panel) {
  const std::int64_t stride = p.depth * kPanelColumns;
  const float* panels = p.panels + panel * stride;
  Tile<Ops, 1, kPanels> tile;
  for (std::int64_t i = 0; i < count; ++i) {
    tile.add(p.rows + i, 0, panels + depths[i] * kPanelColumns, stride);
  }
  tile.store(p.out + panel * kPanelColumns, 0, false);
}

template <class Ops>
void multiply_sparse(const Product<float>& p, const std::int64_t* depths, std::int64_t count) {
  std::int64_t panel = 0;
  for (; panel + kGroup <= p.n_panels; panel += kGroup) {
    multiply_sparse_panels<Ops, kGroup>(p, depths, count, panel);
  }
  for (; panel < p.n_panels; ++panel) multiply_sparse_panels<Ops, 1>(p, depths, count, panel);
}

}  // namespace a2lh::encoder

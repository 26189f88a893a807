#include "training/smooth_precision.hpp"

#include <algorithm>
#include <vector>

namespace a2lh::training {
namespace {

// `mass` holds the irrelevant items at each level, best first, and then the relevant ones.
// Returns the average precision, and overwrites `mass` with its gradient.
float differentiate(std::vector<float>& mass) {
  const std::size_t n_levels = mass.size() / 2;
  float* others = mass.data();
  float* hits = mass.data() + n_levels;
  float n_items = 0;
  float n_hits = 0;
  for (std::size_t level = 0; level < n_levels; ++level) {
    n_items += others[level] + hits[level];
    n_hits += hits[level];
  }
  const float scale = 1.0F / std::max(n_hits, 1.0F);

  // From the worst level up, since a level's mass enters the precision of all that follow it.
  float total = 0;
  float later_by_items = 0;
  float later_by_hits = 0;
  for (std::size_t level = n_levels; level-- > 0;) {
    const float here = hits[level];
    const float all_here = others[level] + here;
    const float per_rank = 1.0F / (n_items - all_here / 2 + 0.5F);
    const float precision = (n_hits - here / 2 + 0.5F) * per_rank;
    const float by_hits = here * per_rank;
    const float by_items = -by_hits * precision;
    total += here * precision;
    others[level] = scale * (later_by_items + by_items / 2);
    hits[level] = others[level] + scale * (precision + later_by_hits + by_hits / 2);
    later_by_items += by_items;
    later_by_hits += by_hits;
    n_items -= all_here;
    n_hits -= here;
  }
  return total * scale;
}

}  // namespace

double smooth_precision(Matrix<const float> similarities, Matrix<const bool> relevant, int n_bins,
                        Matrix<float> gradient) {
  const Size n_items = similarities.cols;
  const float half = static_cast<float>(n_bins) / 2;
  const float last = static_cast<float>(n_bins) - 1e-3F;
  std::vector<float> mass(2 * (static_cast<std::size_t>(n_bins) + 1));
  std::vector<int> slots(n_items);
  std::vector<float> shares(n_items);
  double total = 0;
  for (Size row = 0; row < similarities.rows; ++row) {
    const float* similarity = similarities[row];
    const auto* is_hit = reinterpret_cast<const unsigned char*>(relevant[row]);
    for (Size i = 0; i < n_items; ++i) {
      // In this order the clamp also takes NaN to zero.
      const float place = std::min(last, std::max(0.0F, (1 - similarity[i]) * half));
      const auto level = static_cast<int>(place);
      shares[i] = place - static_cast<float>(level);
      slots[i] = level + (is_hit[i] != 0 ? n_bins + 1 : 0);
    }
    std::fill(mass.begin(), mass.end(), 0.0F);
    for (Size i = 0; i < n_items; ++i) {
      mass[slots[i]] += 1 - shares[i];
      mass[slots[i] + 1] += shares[i];
    }
    total += differentiate(mass);
    for (std::size_t slot = 0; slot + 1 < mass.size(); ++slot) {
      mass[slot] = half * (mass[slot] - mass[slot + 1]);
    }
    for (Size i = 0; i < n_items; ++i) gradient[row][i] = mass[slots[i]];
  }
  return total;
}

}  // namespace a2lh::training

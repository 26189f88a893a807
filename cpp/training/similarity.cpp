#include "training/similarity.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>
#include <vector>

namespace a2lh::similarity {
namespace {

// The entries of an item's unit-length label vector. An item without labels has none to weigh.
double unit_weight(Sparse labels, Size item) {
  return 1.0 / std::sqrt(static_cast<double>(std::max<Size>(labels.count(item), 1)));
}

void add_scaled(double weight, const double* x, double* y, Size count) {
  for (Size i = 0; i < count; ++i) y[i] += weight * x[i];
}

double dot(const double* a, const double* b, Size count) {
  return std::inner_product(a, a + count, b, 0.0);
}

}  // namespace

void reduce(Sparse labels, Matrix<const double> x, Matrix<double> out) {
  std::fill_n(out.data, out.rows * out.cols, 0.0);
  for (Size item = 0; item < labels.rows; ++item) {
    const double weight = unit_weight(labels, item);
    for (Size entry = labels.offsets[item]; entry < labels.offsets[item + 1]; ++entry) {
      add_scaled(weight, x[item], out[labels.columns[entry]], x.cols);
    }
    add_scaled(1.0, x[item], out[labels.cols], x.cols);
  }
}

void expand(Sparse labels, Matrix<const double> y, Matrix<double> out) {
  std::fill_n(out.data, out.rows * out.cols, 0.0);
  for (Size item = 0; item < labels.rows; ++item) {
    const double weight = 2.0 * unit_weight(labels, item);
    for (Size entry = labels.offsets[item]; entry < labels.offsets[item + 1]; ++entry) {
      add_scaled(weight, y[labels.columns[entry]], out[item], y.cols);
    }
    add_scaled(-1.0, y[labels.cols], out[item], y.cols);
  }
}

// |S|^2 = 4 |N N^T|^2 - 4 |N 1|^2 + n^2, with N N^T formed one row at a time.
double squared_norm(Sparse labels, Sparse members) {
  double total = static_cast<double>(labels.rows) * static_cast<double>(labels.rows);
  std::vector<double> row(labels.cols);
  for (Size label = 0; label < members.rows; ++label) {
    double sum = 0;
    for (Size member = members.offsets[label]; member < members.offsets[label + 1]; ++member) {
      const Size item = members.columns[member];
      const double weight = unit_weight(labels, item);
      sum += weight;
      for (Size entry = labels.offsets[item]; entry < labels.offsets[item + 1]; ++entry) {
        row[labels.columns[entry]] += weight * weight;
      }
    }
    // The same entries are visited again, so that the cost does not grow with the other classes.
    for (Size member = members.offsets[label]; member < members.offsets[label + 1]; ++member) {
      const Size item = members.columns[member];
      for (Size entry = labels.offsets[item]; entry < labels.offsets[item + 1]; ++entry) {
        total += 4.0 * std::pow(std::exchange(row[labels.columns[entry]], 0.0), 2);
      }
    }
    total -= 4.0 * sum * sum;
  }
  return total;
}

double loss(Side p, Side q, double similarity_squared_norm) {
  const Size n_bits = p.gram.rows;
  const Size n_classes = p.reduced.rows - 1;
  const double agreement = 2.0 * dot(p.reduced.data, q.reduced.data, n_classes * n_bits) -
                           dot(p.reduced[n_classes], q.reduced[n_classes], n_bits);
  const auto k = static_cast<double>(n_bits);
  return dot(p.gram.data, q.gram.data, n_bits * n_bits) - 2.0 * k * agreement +
         k * k * similarity_squared_norm;
}

}  // namespace a2lh::similarity

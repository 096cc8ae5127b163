#include "runtime/tally.h"

#include <algorithm>

namespace shardsmith {
namespace {

void merge(Softmaxes& total, const Softmaxes& part) {
  const double peak_a = std::max(total.peak_a, part.peak_a), peak_b = std::max(total.peak_b, part.peak_b);
  const double old_a = std::exp(total.peak_a - peak_a), new_a = std::exp(part.peak_a - peak_a);
  total = {static_cast<float>(peak_a), static_cast<float>(peak_b), total.sum_a * old_a + part.sum_a * new_a,
           total.sum_b * std::exp(total.peak_b - peak_b) + part.sum_b * std::exp(part.peak_b - peak_b),
           total.cross * old_a + part.cross * new_a};
}

// KL(softmax a || softmax b) = E_a[a - b] + logsumexp(b) - logsumexp(a). Rounding can take it just below
// zero.
double divergence(const Softmaxes& s) {
  const double kl = s.cross / s.sum_a + (double{s.peak_b} - s.peak_a) + std::log(s.sum_b / s.sum_a);
  return kl < 0 ? 0 : kl;
}

double normalised(const Difference& difference) {
  if (std::isnan(difference.squared_error)) return INFINITY;
  return difference.squared_error == 0
             ? 0
             : std::fmin(difference.squared_error / difference.squared_size, INFINITY);
}

}  // namespace

void merge(Difference& total, const Difference& part) {
  total = {total.squared_error + part.squared_error, total.squared_size + part.squared_size,
           std::max(total.largest_error, part.largest_error),
           std::max(total.largest_size, part.largest_size)};
}

void Tally::add(const Measures& measures, size_t row, const float* a, const float* b, size_t count) {
  Row& state = rows_[row];
  const Softmaxes part = measures.softmaxes(a, b, count);
  if (part.peak_a > state.softmaxes.peak_a)
    state.top_a = state.cols + (std::find(a, a + count, part.peak_a) - a);
  if (part.peak_b > state.softmaxes.peak_b)
    state.top_b = state.cols + (std::find(b, b + count, part.peak_b) - b);
  merge(state.softmaxes, part);
  merge(state.difference, measures.difference(a, b, count));
  state.cols += count;
}

std::vector<double> Tally::summary() const {
  Difference total{};
  double kl = 0, agreeing = 0;
  std::vector<double> errors;
  for (const Row& row : rows_) {
    merge(total, row.difference);
    kl += divergence(row.softmaxes);
    agreeing += row.top_a == row.top_b;
    errors.push_back(normalised(row.difference));
  }
  std::sort(errors.begin(), errors.end());
  const double median = errors.empty() ? NAN : errors[errors.size() / 2];
  return {total.squared_error,
          total.squared_size,
          total.largest_error,
          total.largest_size,
          static_cast<double>(rows_.size()),
          kl,
          agreeing,
          median};
}

}  // namespace shardsmith

#include <algorithm>
#include <cmath>

#include "cpu/kernels.h"

namespace shardsmith::scalar {
namespace {

Difference difference(const float* a, const float* b, size_t count) {
  Difference sums{};
  for (size_t i = 0; i < count; ++i) {
    const float error = std::fabs(a[i] - b[i]);
    sums.squared_error += double{error} * error;
    sums.squared_size += double{a[i]} * a[i];
    sums.largest_error = std::fmax(sums.largest_error, error);
    sums.largest_size = std::fmax(sums.largest_size, std::fabs(a[i]));
  }
  return sums;
}

Softmaxes softmaxes(const float* a, const float* b, size_t count) {
  Softmaxes sums{*std::max_element(a, a + count), *std::max_element(b, b + count), 0, 0, 0};
  for (size_t i = 0; i < count; ++i) {
    const double share = std::exp(double{a[i]} - sums.peak_a);
    sums.sum_a += share;
    sums.sum_b += std::exp(double{b[i]} - sums.peak_b);
    sums.cross += share * (double{a[i]} - b[i]);
  }
  return sums;
}

float reach(float value, Rounding rounding) {
  return rounding.unit * std::max(from_bits(bits_of(value) & kInfinityBits), rounding.smallest_normal);
}

size_t count_apart(const float* a, const float* b, size_t count, Rounding of_a, Rounding of_b, Slack slack) {
  size_t apart = 0;
  for (size_t i = 0; i < count; ++i) {
    const float error = std::fabs(a[i] - b[i]);
    const float size = std::fmax(std::fabs(a[i]), std::fabs(b[i]));
    // Fused, as it is in vector code.
    const float excess =
        slack.reach ? error - std::fma(slack.relative, size, slack.reach[i] + slack.absolute) : error;
    apart += !(std::isfinite(error) && excess <= reach(a[i], of_a) + reach(b[i], of_b));
  }
  return apart;
}

}  // namespace

const Measures measures{difference, softmaxes, count_apart};

}  // namespace shardsmith::scalar

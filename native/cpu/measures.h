// The kernels that compare two arrays of floats. `a` is the one that is taken to be right.
#pragma once

#include "cpu/dtype.h"

namespace shardsmith {

// A NaN on either side makes `squared_error` NaN. The maxima ignore it.
struct Difference {
  double squared_error, squared_size;
  float largest_error, largest_size;
};

// The sums from which the KL divergence of two softmaxes follows.
struct Softmaxes {
  float peak_a, peak_b;
  double sum_a, sum_b;  // Of exp(value - peak).
  double cross;         // Of exp(a - peak_a) * (a - b).
};

// How far rounding to a type can have moved a value: `unit` times its power of two, or times
// `smallest_normal`.
struct Rounding {
  float unit, smallest_normal;
};

constexpr Rounding kExact{0, 0};

static constexpr Rounding rounding_of(DType type) {
  return type == DType::F16 ? Rounding{0x1p-11f, 0x1p-14f}
                            : Rounding{type == DType::BF16 ? 0x1p-8f : 0x1p-24f, 0x1p-126f};
}

// A further allowance for each pair: its `reach`, `absolute`, and `relative` times the larger of its
// magnitudes.
struct Slack {
  const float* reach = nullptr;  // Null for no allowance at all.
  float relative = 0, absolute = 0;
};

struct Measures {
  Difference (*difference)(const float* a, const float* b, size_t count);
  Softmaxes (*softmaxes)(const float* a, const float* b, size_t count);
  // The pairs that are not both finite, or lie further apart than both roundings and the slack together.
  size_t (*count_apart)(const float* a, const float* b, size_t count, Rounding of_a, Rounding of_b,
                        Slack slack);
};

}  // namespace shardsmith

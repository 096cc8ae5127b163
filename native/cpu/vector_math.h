// Arithmetic on whole vectors, for arrays of any length.
#pragma once

#include "cpu/simd.h"

namespace shardsmith::ISA {

constexpr float kInfinity = __builtin_huge_valf();

inline Floats splat(float value) { return value - Floats{}; }
inline Floats magnitude(Floats x) { return (Floats)magnitude_bits(x); }
inline Floats select(Ints mask, Floats yes, Floats no) {
  return (Floats)((mask & (Ints)yes) | (~mask & (Ints)no));
}
// A NaN in `b` is passed over.
inline Floats larger(Floats a, Floats b) { return select(b > a, b, a); }
// A NaN in `x` stays one.
inline Floats at_most(Floats x, float limit) { return select(x > limit, splat(limit), x); }
inline Floats at_least(Floats x, float limit) { return select(x < limit, splat(limit), x); }
inline size_t fewer(size_t a, size_t b) { return a < b ? a : b; }
inline size_t whole_vectors(size_t count) { return (count + kLanes - 1) / kLanes * kLanes; }

inline float sum_of(Floats x) {
  using Four = float __attribute__((vector_size(16)));
  Four sum{};
  for (size_t i = 0; i < kLanes; i += 4) sum += Four{x[i], x[i + 1], x[i + 2], x[i + 3]};
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

inline float largest_of(Floats x) {
  float largest = x[0];
  for (size_t i = 1; i < kLanes; ++i) largest = x[i] > largest ? x[i] : largest;
  return largest;
}

// One vector's place in an array. Only the last of an array has fewer than kLanes elements.
struct Span {
  size_t at, count;

  Floats get(const float* array, float padding = 0) const {
    if (count == kLanes) return load<Floats>(array + at);
    Floats values = splat(padding);
    std::memcpy(&values, array + at, count * sizeof(float));
    return values;
  }

  template <DType Type>
  Floats widen(const uint8_t* array) const {
    if (count == kLanes) return load_floats<Type>(array + at * size_of(Type));
    uint8_t padded[sizeof(Floats)]{};
    std::memcpy(padded, array + at * size_of(Type), count * size_of(Type));
    return load_floats<Type>(padded);
  }

  void set(float* array, Floats values) const {
    if (count == kLanes) return store(array + at, values);
    std::memcpy(array + at, &values, count * sizeof(float));
  }
};

// Flattened, so that the full vectors' loop is compiled with a constant count.
template <class Visit>
__attribute__((flatten)) inline void for_spans(size_t begin, size_t end, Visit visit) {
  size_t at = begin;
  for (; at + kLanes <= end; at += kLanes) visit(Span{at, kLanes});
  if (at < end) visit(Span{at, end - at});
}

// e^x = 2^n e^r, with |r| <= ln(2) / 2 and Taylor's series for e^r. It is 0 below e^-87 and stops rising at
// e^88.
inline Floats exp(Floats x) {
  constexpr float kLog2e = 1.44269504f, kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest integer in the low bits.
  const Ints vanishes = x < -87.0f;
  x = select(x > 88.0f, splat(88), select(vanishes, Floats{}, x));
  const Floats shifted = x * kLog2e + kRounder, n = shifted - kRounder;
  const Floats r = (x - n * kLn2High) - n * kLn2Low;
  const Floats high = ((r * (1.0f / 5040) + 1.0f / 720) * r + 1.0f / 120) * r + 1.0f / 24;
  const Floats series = (((high * r + 1.0f / 6) * r + 0.5f) * r + 1.0f) * r + 1.0f;
  const Floats power = (Floats)(((Words)shifted + 127) << 23);
  return select(vanishes, Floats{}, series * power);
}

inline Floats sigmoid(Floats x) { return 1.0f / (1.0f + exp(-x)); }

// The normal distribution's cumulative function. erfc is formula 7.1.26 of Abramowitz and Stegun, good
// to 1.5e-7.
inline Floats normal_cdf(Floats x) {
  const Floats z = magnitude(x) * 0.70710678f, t = 1.0f / (1.0f + 0.3275911f * z);
  const Floats series =
      t * (0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f))));
  const Floats tail = 0.5f * series * exp(-z * z);
  return select(x < 0.0f, tail, 1.0f - tail);
}

inline float peak_of(const float* values, size_t count) {
  Floats peaks = splat(-kInfinity);
  for_spans(0, count, [&](Span span) { peaks = larger(peaks, span.get(values, -kInfinity)); });
  return largest_of(peaks);
}

}  // namespace shardsmith::ISA

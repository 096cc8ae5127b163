// The scalar rounding to E4M3 and E2M1.
#pragma once

#include <algorithm>

#include "quant/encoders.h"

namespace shardsmith {

struct Rounded {
  uint32_t code;
  float value;
};

// Saturates, and takes NaN for too large.
inline Rounded round_magnitude(float magnitude, const Minifloat& format, bool ties_down = false) {
  const float clamped = magnitude < format.largest ? magnitude : format.largest;
  const uint32_t exponent = std::max(bits_of(clamped) >> 23, format.least_exponent);
  const float spacing = from_bits((exponent - format.fraction_bits) << 23);
  // Floats beside `rounder` are `spacing` apart, so the addition does the rounding.
  const float rounder = from_bits((exponent - format.fraction_bits + 23) << 23);
  uint32_t units = bits_of(clamped + rounder) - bits_of(rounder);
  if (ties_down && units * spacing - clamped == spacing / 2) --units;
  return {((exponent - format.least_exponent) << format.fraction_bits) + units, units * spacing};
}

inline float rounded_to(DType type, float value) {
  return type == DType::F32    ? value
         : type == DType::BF16 ? from_bf16(to_bf16(value))
                               : from_f16(to_f16(value));
}

}  // namespace shardsmith

// The reference encoders.
#include <cmath>

#include "cpu/kernels.h"
#include "quant/encode_minifloat.h"

namespace shardsmith::scalar {
namespace {

using Grid = CodeRule::Grid;

void raise_peaks(const uint8_t* data, DType type, size_t count, size_t block, uint32_t* peaks) {
  for (size_t i = 0; i < count; ++i) {
    peaks[i / block] = std::max(peaks[i / block], bits_of(load_element(data, i, type)) & kMagnitudeMask);
  }
}

Rounded nearest(const CodeRule& rule, float scaled) {
  if (rule.grid == Grid::Integers) {
    const float whole = std::nearbyint(std::fmin(std::fmax(scaled, -rule.half_range), rule.half_range - 1));
    return {static_cast<uint32_t>(static_cast<int32_t>(whole) + rule.offset), whole};
  }
  const Minifloat& format = rule.grid == Grid::E4M3 ? kE4M3Format : kE2M1Format;
  const bool ties_down = rule.grid == Grid::E2M1TiesDown;
  const Rounded size = round_magnitude(std::fabs(scaled), format, ties_down);
  const bool negative =
      scaled == 0 ? ties_down || (rule.keeps_negative_zero && std::signbit(scaled)) : scaled < 0;
  return negative ? Rounded{size.code | format.sign_bit, -size.value} : size;
}

ErrorSums round(const CodeRule& rule, const ScaledRow& row, uint8_t* codes) {
  ErrorSums sums{};
  for (size_t i = 0; i < row.count; ++i) {
    const float factor = row.factors[i / row.block];
    const float scaled = rule.multiplies ? row.values[i] * factor : row.values[i] / factor;
    const Rounded rounded = nearest(rule, rounded_to(rule.quotient, scaled));
    codes[i] = static_cast<uint8_t>(rounded.code);
    const double source = row.source[i], error = double{rounded.value} * row.steps[i / row.block] - source;
    sums.squared_error += error * error;
    sums.squared_size += source * source;
  }
  return sums;
}

uint8_t pair(uint8_t low, uint8_t high) { return static_cast<uint8_t>((low & 15) | high << 4); }

void pack_neighbours(const uint8_t* codes, size_t count, uint8_t* to) {
  for (size_t i = 0; i < count; i += 2) to[i / 2] = pair(codes[i], i + 1 < count ? codes[i + 1] : 0);
}

void pack_rows(const uint8_t* low, const uint8_t* high, size_t count, uint8_t* to) {
  for (size_t i = 0; i < count; ++i) to[i] = pair(low[i], high[i]);
}

}  // namespace

const Encoders encoders{raise_peaks, round, pack_neighbours, pack_rows};

}  // namespace shardsmith::scalar

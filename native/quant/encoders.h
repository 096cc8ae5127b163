// The kernels that turn values into codes. Every instruction set gives the scalar reference's codes.
#pragma once

#include "cpu/dtype.h"

namespace shardsmith {

// A float of a few bits, without infinities. Exponents are biased as FP32's are.
struct Minifloat {
  uint32_t fraction_bits, least_exponent, sign_bit;
  float largest;
};

constexpr Minifloat kE4M3Format{3, 127 - 6, 0x80, 448}, kE2M1Format{1, 127, 0x8, 6};

// How a value becomes a code. It is scaled, rounded to `quotient`, clamped, and rounded to the grid.
struct CodeRule {
  // Ties go to even, but in the last grid toward zero. That one also gives zero the negative code.
  enum class Grid { Integers, E4M3, E2M1, E2M1TiesDown };
  Grid grid = Grid::Integers;
  DType quotient = DType::F32;
  bool multiplies = false;  // By the block's factor, instead of dividing.
  bool keeps_negative_zero = false;
  // Integers run from -half_range to half_range - 1, and are stored plus `offset`.
  int32_t half_range = 0, offset = 0;
};

// One row, cut into blocks of `block` values. The last may be partial.
struct ScaledRow {
  const float* source;  // What the error is measured against.
  const float* values;  // The same, rounded to the owner's precision.
  size_t count, block;
  const float* factors;  // For each block: what scales its values.
  const float* steps;    // For each block: what a reader multiplies its codes by.
};

struct ErrorSums {
  double squared_error, squared_size;
};

struct Encoders {
  // Raises each block's peak to its largest magnitude. Peaks are FP32 bits, in whose order NaN comes last.
  void (*raise_peaks)(const uint8_t* data, DType type, size_t count, size_t block, uint32_t* peaks);
  // One byte for each code. The high nibble of a 4-bit code's byte means nothing.
  ErrorSums (*round)(const CodeRule& rule, const ScaledRow& row, uint8_t* codes);
  // Packs `count` codes, the earlier of two in the low nibble.
  void (*pack_neighbours)(const uint8_t* codes, size_t count, uint8_t* to);
  void (*pack_rows)(const uint8_t* low, const uint8_t* high, size_t count, uint8_t* to);
};

}  // namespace shardsmith

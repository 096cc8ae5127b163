// The reference decoders.
#include <algorithm>
#include <cmath>

#include "quant/decode_kernels.h"

namespace shardsmith::scalar {
namespace {

// A sign, an exponent whose lowest value marks subnormals, and a fraction.
struct Minifloat {
  int exponent_bits, fraction_bits, bias;

  int exponent(uint32_t code) const { return code >> fraction_bits & ((1 << exponent_bits) - 1); }
  float gap(uint32_t code) const {
    return std::ldexp(1.0f, std::max(exponent(code), 1) - bias - fraction_bits);
  }

  float value(uint32_t code) const {
    const uint32_t one = 1 << fraction_bits, steps = code % one + (exponent(code) > 0 ? one : 0);
    return (code >> (exponent_bits + fraction_bits) ? -1.0f : 1.0f) * steps * gap(code);
  }
};

constexpr Minifloat kE4m3{4, 3, 7}, kE2m1{2, 1, 1};

bool is_nan(CodeType type, uint32_t code) { return type == CodeType::E4m3 && (code & 0x7f) == 0x7f; }

float value_of(CodeType type, uint32_t code) {
  if (is_nan(type, code)) return from_bits(code << 24 | 0x7ff00000);  // The NaN that torch gives.
  if (!is_integer(type)) return (type == CodeType::E4m3 ? kE4m3 : kE2m1).value(code);
  const int sign = type == CodeType::Int8 ? 0x80 : type == CodeType::Int4 ? 8 : 0;
  return static_cast<int>(code ^ sign) - sign;
}

float reach_of(CodeType type, uint32_t code) {
  if (is_nan(type, code)) return value_of(type, code);
  return is_integer(type) ? 0.5f : (type == CodeType::E4m3 ? kE4m3 : kE2m1).gap(code) / 2;
}

uint32_t code_at(const CodeRun& run, size_t i) {
  const size_t at = run.first + i;
  return code_bits(run.type) == 8 ? run.codes[at] : run.codes[at / 2] >> (at % 2 * 4) & 0xf;
}

size_t block_at(const CodeRun& run, size_t i) {
  if (run.groups) return run.groups[i];
  return i < run.head ? 0 : 1 + (i - run.head) / run.block_cols;
}

void widen(const CodeRun& run, float* to) {
  for (size_t i = 0; i < run.count; ++i) {
    const size_t block = block_at(run, i);
    to[i] = (value_of(run.type, code_at(run, i)) - (run.zeros ? run.zeros[block] : 0)) * run.scales[block];
    if (run.columns) to[i] *= run.columns[i];
  }
}

void reach(const CodeRun& run, float* to) {
  for (size_t i = 0; i < run.count; ++i) {
    const float scaled = reach_of(run.type, code_at(run, i)) * run.scales[block_at(run, i)];
    to[i] = std::fabs(run.columns ? scaled * run.columns[i] : scaled);
  }
}

void split_pairs(const uint8_t* from, size_t count, uint8_t* low, uint8_t* high) {
  for (size_t i = 0; i < count; i += 2) {
    low[i / 2] = (from[i] & 0xf) | from[i + 1] << 4;
    high[i / 2] = from[i] >> 4 | (from[i + 1] & 0xf0);
  }
}

void transpose_nibbles(const uint32_t* from, size_t count, uint32_t* to) {
  for (size_t j = 0; j < 8; ++j) {
    for (size_t n = 0; n < count; ++n) {
      uint32_t word = 0;
      for (size_t i = 0; i < 8; ++i) word |= (from[i * count + n] >> 4 * j & 0xf) << 4 * i;
      to[j * count + n] = word;
    }
  }
}

}  // namespace

const Decoders decoders{widen, reach, split_pairs, transpose_nibbles};

}  // namespace shardsmith::scalar

// Element types, and the scalar conversions that define what the vector kernels must give.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace shardsmith {

// The numbers are shared with src/addon/transfer.ts.
enum class DType { F32 = 0, BF16 = 1, F16 = 2, Byte = 3 };
// The types of numbers. Bytes, such as packed codes, are only ever copied.
constexpr int kDTypeCount = 3;

// Everything here is `static`: this header is compiled for several instruction sets, and the linker
// must not hand one set's copy to another.
static constexpr size_t size_of(DType type) { return type == DType::F32 ? 4 : type == DType::Byte ? 1 : 2; }

static inline uint32_t bits_of(float value) {
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

static inline float from_bits(uint32_t bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

constexpr uint32_t kInfinityBits = 0x7f800000;
constexpr uint32_t kMagnitudeMask = 0x7fffffff;
constexpr uint16_t kBf16Nan = 0x7fc0;

// The smallest FP32 magnitude, as bits, that rounds to infinity in `type`.
static constexpr uint32_t overflow_bits(DType type) {
  return type == DType::F16 ? 0x477ff000 : type == DType::BF16 ? 0x7f7f8000 : kInfinityBits;
}

static inline bool overflows(float value, DType type) {
  const uint32_t magnitude = bits_of(value) & kMagnitudeMask;
  return magnitude >= overflow_bits(type) && magnitude < kInfinityBits;
}

static inline float from_bf16(uint16_t bits) { return from_bits(uint32_t{bits} << 16); }

// Rounds to nearest, ties to even.
static inline uint16_t to_bf16(float value) {
  const uint32_t bits = bits_of(value);
  if ((bits & kMagnitudeMask) > kInfinityBits) return kBf16Nan;
  return static_cast<uint16_t>((bits + 0x7fff + ((bits >> 16) & 1)) >> 16);
}

static inline float from_f16(uint16_t bits) {
  const uint32_t sign = uint32_t{bits & 0x8000u} << 16;
  const uint32_t exponent = (bits >> 10) & 0x1f, fraction = bits & 0x3ff;
  if (exponent == 0) return from_bits(sign | bits_of(static_cast<float>(fraction) * 0x1p-24f));
  if (exponent == 0x1f) return from_bits(sign | kInfinityBits | (fraction ? 0x400000 | fraction << 13 : 0));
  return from_bits(sign | (exponent + 112) << 23 | fraction << 13);
}

// Rounds to nearest, ties to even. A NaN keeps its sign and upper payload, as the hardware does.
static inline uint16_t to_f16(float value) {
  const uint32_t sign = (bits_of(value) >> 16) & 0x8000, magnitude = bits_of(value) & kMagnitudeMask;
  uint32_t rest;
  if (magnitude > kInfinityBits) {
    rest = 0x7e00 | ((magnitude >> 13) & 0x3ff);
  } else if (magnitude >= overflow_bits(DType::F16)) {
    rest = 0x7c00;
  } else if (magnitude < bits_of(0x1p-14f)) {
    // Floats beside 0.5 are 2^-24 apart, as subnormal halves are, so the addition does the rounding.
    rest = bits_of(from_bits(magnitude) + 0.5f) - bits_of(0.5f);
  } else {
    rest = (magnitude - (112u << 23) + 0xfff + ((magnitude >> 13) & 1)) >> 13;
  }
  return static_cast<uint16_t>(sign | rest);
}

static inline float load_element(const uint8_t* data, size_t index, DType type) {
  if (type == DType::F32) {
    float value;
    std::memcpy(&value, data + 4 * index, 4);
    return value;
  }
  uint16_t bits;
  std::memcpy(&bits, data + 2 * index, 2);
  return type == DType::BF16 ? from_bf16(bits) : from_f16(bits);
}

static inline void store_element(uint8_t* data, size_t index, DType type, float value) {
  if (type == DType::F32) {
    std::memcpy(data + 4 * index, &value, 4);
    return;
  }
  const uint16_t bits = type == DType::BF16 ? to_bf16(value) : to_f16(value);
  std::memcpy(data + 2 * index, &bits, 2);
}

}  // namespace shardsmith

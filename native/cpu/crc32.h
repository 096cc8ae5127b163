// CRC-32 (the zip polynomial) of a range whose pieces are written in any order.
//
// A raw register starts at zero and is not inverted at the end, which makes it linear: the raw CRC of a
// range is the XOR of its pieces' raw CRCs, each multiplied by `crc_shift(bytes after the piece)`.
// Zeros add nothing, so padding needs no visit.
#pragma once

#include <cstdint>

namespace shardsmith {

// Polynomials are bit-reflected: the top bit is x^0.
constexpr uint32_t kCrcPolynomial = 0xedb88320;

// a * b modulo the polynomial.
static constexpr uint32_t crc_multiply(uint32_t a, uint32_t b) {
  uint32_t product = 0;
  for (; a != 0; a <<= 1) {
    product ^= b & (0u - (a >> 31));
    b = (b >> 1) ^ (kCrcPolynomial & (0u - (b & 1)));
  }
  return product;
}

// x^exponent modulo the polynomial.
static constexpr uint32_t crc_power(uint64_t exponent) {
  uint32_t result = 0x80000000, square = 0x40000000;
  for (; exponent != 0; exponent >>= 1) {
    if (exponent & 1) result = crc_multiply(result, square);
    square = crc_multiply(square, square);
  }
  return result;
}

// The factor that moves a raw register past `bytes` zeros.
uint32_t crc_shift(uint64_t bytes);

// The standard CRC-32 of `size` bytes whose raw CRC is `raw`.
uint32_t crc_finish(uint32_t raw, uint64_t size);

}  // namespace shardsmith

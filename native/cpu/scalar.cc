// The reference kernels. The vector kernels also call them for what is left after their last full vector.
#include <array>

#include "cpu/crc32.h"
#include "cpu/kernels.h"

namespace shardsmith::scalar {
namespace {

bool cast(const uint8_t* from, DType from_type, uint8_t* to, DType to_type, size_t count) {
  bool fits = true;
  for (size_t i = 0; i < count; ++i) {
    const float value = load_element(from, i, from_type);
    fits &= !overflows(value, to_type);
    store_element(to, i, to_type, value);
  }
  return fits;
}

void transpose(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows, size_t cols,
               size_t element_size) {
  for (size_t r = 0; r < rows; ++r) {
    for (size_t c = 0; c < cols; ++c) {
      std::memcpy(to + c * to_pitch + r * element_size, from + r * from_pitch + c * element_size,
                  element_size);
    }
  }
}

constexpr std::array<uint32_t, 256> kCrcOfByte = [] {
  std::array<uint32_t, 256> table{};
  for (uint32_t byte = 0; byte < table.size(); ++byte) table[byte] = crc_multiply(crc_power(8), byte);
  return table;
}();

uint32_t crc32(uint32_t raw, const uint8_t* data, size_t size) {
  for (size_t i = 0; i < size; ++i) raw = (raw >> 8) ^ kCrcOfByte[(raw ^ data[i]) & 0xff];
  return raw;
}

}  // namespace

const Kernels kernels{"scalar", cast, transpose, crc32, measures, decoders, encoders, nullptr};

}  // namespace shardsmith::scalar

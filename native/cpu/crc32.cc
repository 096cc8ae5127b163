#include "cpu/crc32.h"

#include <array>

namespace shardsmith {
namespace {

// Entry i is the shift for 2^i bytes.
constexpr std::array<uint32_t, 64> kShifts = [] {
  std::array<uint32_t, 64> shifts{crc_power(8)};
  for (unsigned i = 1; i < shifts.size(); ++i) shifts[i] = crc_multiply(shifts[i - 1], shifts[i - 1]);
  return shifts;
}();

}  // namespace

uint32_t crc_shift(uint64_t bytes) {
  uint32_t shift = crc_power(0);
  for (unsigned i = 0; bytes != 0; bytes >>= 1, ++i) {
    if (bytes & 1) shift = crc_multiply(shift, kShifts[i]);
  }
  return shift;
}

uint32_t crc_finish(uint32_t raw, uint64_t size) { return ~(raw ^ crc_multiply(~0u, crc_shift(size))); }

}  // namespace shardsmith

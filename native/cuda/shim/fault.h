#pragma once

#include <stdexcept>

namespace shardsmith::shim {

// Something that is undefined on a GPU. The runtime turns it into an error that stays.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Bytes of this are NaN in FP32, BF16 and FP16, and far out of range as an index.
constexpr unsigned char kPoison = 0xff;

}  // namespace shardsmith::shim

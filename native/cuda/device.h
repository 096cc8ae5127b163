#pragma once

#include "runtime/device.h"

namespace shardsmith::cuda {

// The first visible GPU. Weights get most of its free memory, but at most `weight_limit` bytes.
std::unique_ptr<Device> open_device(size_t weight_limit = SIZE_MAX);

}  // namespace shardsmith::cuda

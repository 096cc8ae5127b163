#pragma once

#include "runtime/device.h"

namespace shardsmith {

// Every operation as its definition reads, on one thread and in double precision. The other devices are held
// to it.
std::unique_ptr<Device> open_reference_device();

}  // namespace shardsmith

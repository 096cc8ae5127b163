// The CUDA device. A build has one of three implementations of this: real, absent, or under the CPU shim.
#pragma once

#include "runtime/device.h"

namespace shardsmith {

// Whether this build has the CUDA kernels.
bool has_cuda_kernels();

// Throws DeviceError, with a cause that a user can act on, if there is no device to run them.
std::unique_ptr<Device> open_cuda_device();

}  // namespace shardsmith

// The CUDA runtime, real or under the shim, and its errors as exceptions.
#pragma once

#ifdef SHARDSMITH_CUDA_SHIM
#include "cuda/shim/runtime.h"
#else
#include <cuda_runtime_api.h>
#endif

#include "runtime/device.h"

namespace shardsmith::cuda {

// `action` completes "could not ...".
inline void check(cudaError_t status, const char* action) {
  if (status == cudaSuccess) return;
  throw DeviceError(std::string("the GPU could not ") + action + ": " + cudaGetErrorString(status));
}

// The first visible GPU is used, so CUDA_VISIBLE_DEVICES chooses it.
constexpr int kOrdinal = 0;

// The current device belongs to a thread, and other libraries in the process may have changed it.
inline void select_device() { check(cudaSetDevice(kOrdinal), "be selected"); }

}  // namespace shardsmith::cuda

// What tests can set and observe in the shim.
#pragma once

#include <cstdint>

#include "cuda/shim/runtime.h"

namespace shardsmith::shim {

struct Machine {
  size_t memory = size_t{1} << 30;
  cudaError_t discovery = cudaSuccess;  // What cudaGetDeviceCount returns.
  size_t calls_until_fault = SIZE_MAX;  // The GPU is lost after this many more calls.
};

// Work counts when it enters a stream.
struct Counters {
  size_t launches = 0, uploaded_bytes = 0;
};

// Also sets the counters to zero.
void configure(const Machine& machine);

Counters counters();

}  // namespace shardsmith::shim

#pragma once

#include "cpu/workers.h"
#include "runtime/device.h"

namespace shardsmith {

// Runs on `workers` with these kernels; the scalar ones give the reference device. Matrices stream from their
// files, but those that are reused stay in memory, up to `hold_bytes` of them.
std::unique_ptr<Device> open_cpu_device(const Kernels& kernels, Workers& workers, uint64_t hold_bytes);

}  // namespace shardsmith

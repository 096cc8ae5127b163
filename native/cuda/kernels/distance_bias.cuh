#pragma once

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

// `head` counts over all rows.
__device__ __forceinline__ float distance_bias(const Attend& op, size_t head, size_t key) {
  if (!op.bias.values) return 0;
  const int64_t reach = op.bias.reach, distance = static_cast<int64_t>(key) - op.bias.own[head / op.heads];
  return op.bias.values[(greater(-reach, lesser(reach, distance)) + reach) * op.heads + head % op.heads];
}

}  // namespace shardsmith::cuda

// RMSNorm and LayerNorm. A block takes a row at a time.
#pragma once

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

struct WarpSums {
  float at[kBlockWarps];
};

// Gives every thread the sum over the block.
__device__ __forceinline__ float block_sum(float value) {
  WarpSums& sums = block_shared<WarpSums>();
  value = warp_sum(value);
  if (lane_index() == 0) sums.at[warp_index()] = value;
  __syncthreads();
  float total = 0;
  for (unsigned warp = 0; warp < blockDim.x / kWarpSize; ++warp) total += sums.at[warp];
  __syncthreads();
  return total;
}

template <class Term>
__device__ __forceinline__ float block_mean(size_t count, Term term) {
  float sum = 0;
  for (size_t i = threadIdx.x; i < count; i += blockDim.x) sum += term(i);
  return block_sum(sum) / count;
}

// The variance has a pass of its own, since the mean of the squares would cancel against a large mean.
static __global__ void normalize(const Normalize op) {
  for (size_t row = blockIdx.x; row < op.rows; row += gridDim.x) {
    const float* x = op.x + row * op.width;
    const float mean = op.centred ? block_mean(op.width, [&](size_t i) { return x[i]; }) : 0;
    const float variance = block_mean(op.width, [&](size_t i) { return (x[i] - mean) * (x[i] - mean); });
    const float scale = 1 / sqrtf(variance + op.epsilon);
    for (size_t i = threadIdx.x; i < op.width; i += blockDim.x) {
      op.y[row * op.width + i] =
          (x[i] - mean) * scale * (op.weight[i] + op.weight_offset) + (op.bias ? op.bias[i] : 0);
    }
  }
}

}  // namespace shardsmith::cuda

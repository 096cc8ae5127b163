// What all kernels share. Grids and blocks have one dimension, and a block is a whole number of warps.
#pragma once

#include <cmath>
#include <cstdint>

#ifdef SHARDSMITH_CUDA_SHIM
#include "cuda/shim/simt.h"
#else
#include <cuda_fp16.h>

// The block's shared memory, as one object. It is a function so that the shim can poison it for each block.
template <class Storage>
__device__ __forceinline__ Storage& block_shared() {
  __shared__ Storage storage;
  return storage;
}
#endif

namespace shardsmith::cuda {

constexpr int kWarpSize = 32, kBlockWarps = 8, kBlockSize = kBlockWarps * kWarpSize;
constexpr unsigned kAllLanes = 0xffffffff;

// Four floats that move to and from shared memory in one instruction. Global memory is never read this way,
// since it may be aligned to only one float.
struct alignas(16) Quad {
  float at[4];
};

__host__ __device__ constexpr size_t ceil_div(size_t a, size_t b) { return (a + b - 1) / b; }

template <class Number>
__device__ __forceinline__ Number lesser(Number a, Number b) {
  return a < b ? a : b;
}

template <class Number>
__device__ __forceinline__ Number greater(Number a, Number b) {
  return a > b ? a : b;
}

__device__ __forceinline__ int lane_index() { return threadIdx.x % kWarpSize; }
__device__ __forceinline__ int warp_index() { return threadIdx.x / kWarpSize; }
__device__ __forceinline__ size_t grid_index() { return size_t{blockIdx.x} * blockDim.x + threadIdx.x; }
__device__ __forceinline__ size_t grid_size() { return size_t{gridDim.x} * blockDim.x; }

// A butterfly, which leaves the result in every lane.
template <class Value, class Join>
__device__ __forceinline__ Value warp_reduce(Value value, Join join) {
#pragma unroll
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    value = join(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

__device__ __forceinline__ float warp_sum(float value) {
  return warp_reduce(value, [](float a, float b) { return a + b; });
}

// Passes over NaNs.
__device__ __forceinline__ float warp_max(float value) {
  return warp_reduce(value, [](float a, float b) { return fmaxf(a, b); });
}

__device__ __forceinline__ uint32_t warp_max(uint32_t value) {
  return warp_reduce(value, [](uint32_t a, uint32_t b) { return greater(a, b); });
}

__device__ __forceinline__ uint32_t warp_min(uint32_t value) {
  return warp_reduce(value, [](uint32_t a, uint32_t b) { return lesser(a, b); });
}

__device__ __forceinline__ float sigmoid(float x) { return 1 / (1 + expf(-x)); }

// exp(score - peak), and zero for a masked score even while the peak is still minus infinity.
__device__ __forceinline__ float softmax_term(float score, float peak) {
  return score == -INFINITY ? 0.0f : expf(score - peak);
}

}  // namespace shardsmith::cuda

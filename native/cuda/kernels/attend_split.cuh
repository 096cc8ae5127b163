// Attention for a few rows, as in generation, where tiles of queries would leave most of the GPU idle.
// A block takes one head of one row. Its warps split the keys, each with an online softmax, and merge at the
// end.
#pragma once

#include "cuda/kernels/common.cuh"
#include "cuda/kernels/distance_bias.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

constexpr size_t kMaxSplitRows = 4;
constexpr int kKeysInFlight = 4;  // For each warp, to cover the latency of memory.

// A lane's part of a head: every 32nd dimension.
template <int kMaxDim>
struct LaneVector {
  static constexpr int kSize = kMaxDim / kWarpSize;
  float at[kSize];

  __device__ __forceinline__ void load(const float* head, int dim) {
#pragma unroll
    for (int n = 0; n < kSize; ++n) {
      const int d = n * kWarpSize + lane_index();
      at[n] = d < dim ? __ldg(head + d) : 0;
    }
  }

  __device__ __forceinline__ float dot(const LaneVector& other) const {
    float sum = 0;
#pragma unroll
    for (int n = 0; n < kSize; ++n) sum += at[n] * other.at[n];
    return warp_sum(sum);
  }
};

// The softmax-weighted sum of the values so far, not yet divided by `total`.
template <int kMaxDim>
struct OnlineSoftmax {
  float peak = -INFINITY, total = 0;
  LaneVector<kMaxDim> sum = {};

  __device__ __forceinline__ void add(float score, const LaneVector<kMaxDim>& value) {
    const float raised = fmaxf(peak, score);
    const float decay = softmax_term(peak, raised), term = softmax_term(score, raised);
    peak = raised;
    total = total * decay + term;
#pragma unroll
    for (int n = 0; n < sum.kSize; ++n) sum.at[n] = sum.at[n] * decay + term * value.at[n];
  }
};

template <int kMaxDim>
struct WarpResults {
  float peaks[kBlockWarps], totals[kBlockWarps], sums[kBlockWarps][kMaxDim];

  __device__ __forceinline__ void put(const OnlineSoftmax<kMaxDim>& softmax) {
    if (lane_index() == 0) {
      peaks[warp_index()] = softmax.peak;
      totals[warp_index()] = softmax.total;
    }
#pragma unroll
    for (int n = 0; n < softmax.sum.kSize; ++n) {
      sums[warp_index()][n * kWarpSize + lane_index()] = softmax.sum.at[n];
    }
  }

  __device__ __forceinline__ float merge(int d) const {
    float peak = -INFINITY, total = 0, sum = 0;
    for (int warp = 0; warp < kBlockWarps; ++warp) peak = fmaxf(peak, peaks[warp]);
    for (int warp = 0; warp < kBlockWarps; ++warp) {
      const float decay = softmax_term(peaks[warp], peak);
      total += decay * totals[warp];
      sum += decay * sums[warp][d];
    }
    return sum / total;
  }
};

template <int kMaxDim>
__device__ __forceinline__ OnlineSoftmax<kMaxDim> attend_warp_keys(const Attend& op, size_t head) {
  const KeyRange range = op.ranges[head / op.heads];
  const size_t kv_head = head % op.heads / (op.heads / op.kv_heads);
  LaneVector<kMaxDim> query, keys[kKeysInFlight], values[kKeysInFlight];
  query.load(op.q + head * op.head_dim, op.head_dim);
  OnlineSoftmax<kMaxDim> softmax;
  if (op.sinks && warp_index() == 0) softmax.add(op.sinks[head % op.heads], {});
  for (size_t first = size_t{range.begin} + warp_index() * kKeysInFlight; first < range.end;
       first += kBlockWarps * kKeysInFlight) {
#pragma unroll
    for (int i = 0; i < kKeysInFlight; ++i) {
      const size_t at = lesser<size_t>(first + i, range.end - 1) * op.kv_heads + kv_head;
      keys[i].load(op.k + at * op.head_dim, op.head_dim);
      values[i].load(op.v + at * op.value_dim, op.value_dim);
    }
#pragma unroll
    for (int i = 0; i < kKeysInFlight; ++i) {
      if (first + i < range.end)
        softmax.add(query.dot(keys[i]) * op.scale + distance_bias(op, head, first + i), values[i]);
    }
  }
  return softmax;
}

template <int kMaxDim>
static __global__ void __launch_bounds__(kBlockSize) attend_split(const Attend op) {
  static_assert(kMaxDim <= kBlockSize, "a thread merges one dimension");
  WarpResults<kMaxDim>& results = block_shared<WarpResults<kMaxDim>>();
  results.put(attend_warp_keys<kMaxDim>(op, blockIdx.x));
  __syncthreads();
  if (threadIdx.x < op.value_dim) op.y[blockIdx.x * op.value_dim + threadIdx.x] = results.merge(threadIdx.x);
}

}  // namespace shardsmith::cuda

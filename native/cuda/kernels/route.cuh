// The router's top-k and softmax. A warp takes a row at a time.
// Choice j is written and read by lane j % 32 alone, so the lanes need no barrier.
#pragma once

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

struct Candidate {
  float rank;  // The logit, with NaN as minus infinity.
  uint32_t expert;

  __device__ __forceinline__ bool precedes(const Candidate& other) const {
    return rank > other.rank || (rank == other.rank && expert < other.expert);
  }
};

// The order is total, so each choice is the first of those that follow the last, and none has to be marked.
__device__ __forceinline__ void choose(const Route& op, const float* logits, uint32_t* choices) {
  Candidate last{};
  for (uint32_t j = 0; j < op.top_k; ++j) {
    Candidate best{-INFINITY, UINT32_MAX};
    for (uint32_t expert = lane_index(); expert < op.experts; expert += kWarpSize) {
      const float logit = logits[expert];
      const Candidate candidate{logit == logit ? logit : -INFINITY, expert};
      if ((j == 0 || last.precedes(candidate)) && candidate.precedes(best)) best = candidate;
    }
    last.rank = warp_max(best.rank);
    last.expert = warp_min(best.rank == last.rank ? best.expert : UINT32_MAX);
    if (static_cast<int>(j % kWarpSize) == lane_index()) choices[j] = last.expert;
  }
}

__device__ __forceinline__ void weigh(const Route& op, const float* logits, const uint32_t* choices,
                                      float* weights) {
  const size_t count = op.renormalize ? op.top_k : op.experts;
  const auto logit = [&](size_t i) { return logits[op.renormalize ? choices[i] : i]; };
  float peak = -INFINITY, total = 0;
  for (size_t i = lane_index(); i < count; i += kWarpSize) peak = fmaxf(peak, logit(i));
  peak = warp_max(peak);
  for (size_t i = lane_index(); i < count; i += kWarpSize) total += expf(logit(i) - peak);
  total = warp_sum(total);
  for (size_t j = lane_index(); j < op.top_k; j += kWarpSize) {
    weights[j] = expf(logits[choices[j]] - peak) / total;
  }
}

static __global__ void route(const Route op) {
  for (size_t row = grid_index() / kWarpSize; row < op.rows; row += grid_size() / kWarpSize) {
    const float* logits = op.logits + row * op.experts;
    uint32_t* choices = op.choices + row * op.top_k;
    if (!op.given) choose(op, logits, choices);
    weigh(op, logits, choices, op.weights + row * op.top_k);
  }
}

}  // namespace shardsmith::cuda

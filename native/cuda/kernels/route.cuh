// The router's scores, top-k and weights. A warp takes a row at a time.
// Element i of a row's choices or working memory is written and read by lane i % 32 alone, so the lanes need
// no barrier.
#pragma once

#include <cfloat>

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

struct Candidate {
  float rank;  // With NaN as minus infinity.
  uint32_t expert;

  __device__ __forceinline__ bool precedes(const Candidate& other) const {
    return rank > other.rank || (rank == other.rank && expert < other.expert);
  }
};

// The first index from `begin` on that belongs to this lane.
__device__ __forceinline__ uint32_t first_own(uint32_t begin) {
  return begin + (lane_index() - begin) % kWarpSize;
}

// The order is total, so each choice is the first of those that follow the last, and none has to be marked.
__device__ __forceinline__ Candidate next_best(const float* ranks, uint32_t begin, uint32_t end, bool first,
                                               Candidate last) {
  Candidate best{-INFINITY, UINT32_MAX};
  for (uint32_t expert = first_own(begin); expert < end; expert += kWarpSize) {
    const Candidate candidate{fmaxf(ranks[expert], -INFINITY), expert};
    if ((first || last.precedes(candidate)) && candidate.precedes(best)) best = candidate;
  }
  const float rank = warp_max(best.rank);
  return {rank, warp_min(best.rank == rank ? best.expert : UINT32_MAX)};
}

__device__ __forceinline__ void choose(const Route& op, const float* ranks, uint32_t* choices) {
  Candidate last{};
  for (uint32_t j = 0; j < op.top_k; ++j) {
    last = next_best(ranks, 0, op.experts, j == 0, last);
    if (static_cast<int>(j % kWarpSize) == lane_index()) choices[j] = last.expert;
  }
}

// Gives the experts of all but the open groups a rank of minus infinity. Each expert holds its group's
// rating.
__device__ __forceinline__ void close_groups(const Route& op, float* ranks, float* ratings) {
  const uint32_t size = op.experts / op.groups.count;
  Candidate last{};
  for (uint32_t begin = 0; begin < op.experts; begin += size) {
    float rating = 0;
    for (uint32_t i = 0; i < op.groups.rated_by; ++i) {
      last = next_best(ranks, begin, begin + size, i == 0, last);
      rating += last.rank;
    }
    for (uint32_t expert = first_own(begin); expert < begin + size; expert += kWarpSize)
      ratings[expert] = rating;
  }
  for (uint32_t i = 0; i < op.groups.open; ++i) {
    last = next_best(ratings, 0, op.experts, i == 0, last);
    last.expert += size - 1;  // From the group's first expert to its last.
  }
  for (uint32_t expert = lane_index(); expert < op.experts; expert += kWarpSize) {
    if (last.precedes({ratings[expert], expert})) ranks[expert] = -INFINITY;
  }
}

// Turns a logit into its score.
struct Scorer {
  bool by_sigmoid;
  float peak = -INFINITY, total = 0;

  // A softmax is over the chosen experts alone if `among` names them.
  __device__ __forceinline__ Scorer(const Route& op, const float* logits, const uint32_t* among)
      : by_sigmoid(op.sigmoid) {
    if (by_sigmoid) return;
    const size_t count = among ? op.top_k : op.experts;
    const auto logit = [&](size_t i) { return logits[among ? among[i] : i]; };
    for (size_t i = lane_index(); i < count; i += kWarpSize) peak = fmaxf(peak, logit(i));
    peak = warp_max(peak);
    for (size_t i = lane_index(); i < count; i += kWarpSize) total += expf(logit(i) - peak);
    total = warp_sum(total);
  }

  __device__ __forceinline__ float operator()(float logit) const {
    return by_sigmoid ? sigmoid(logit) : expf(logit - peak) / total;
  }
};

// A NaN gets the lowest finite rank, which is still above a closed group's.
__device__ __forceinline__ const float* rank(const Route& op, const float* logits, float* ranks) {
  const Scorer score(op, logits, nullptr);
  for (size_t expert = lane_index(); expert < op.experts; expert += kWarpSize) {
    ranks[expert] = fmaxf(score(logits[expert]) + (op.bias ? op.bias[expert] : 0), -FLT_MAX);
  }
  if (op.groups.count > 1) close_groups(op, ranks, ranks + op.experts);
  return ranks;
}

__device__ __forceinline__ void weigh(const Route& op, const float* logits, const uint32_t* choices,
                                      float* weights) {
  const Scorer score(op, logits, !op.work && op.renormalize ? choices : nullptr);
  float total = 1;
  if (op.work && op.renormalize) {
    float sum = 0;
    for (size_t j = lane_index(); j < op.top_k; j += kWarpSize) sum += score(logits[choices[j]]);
    total = warp_sum(sum) + kScoreSumEpsilon;
  }
  for (size_t j = lane_index(); j < op.top_k; j += kWarpSize)
    weights[j] = score(logits[choices[j]]) / total * op.scale;
}

static __global__ void route(const Route op) {
  for (size_t row = grid_index() / kWarpSize; row < op.rows; row += grid_size() / kWarpSize) {
    const float* logits = op.logits + row * op.experts;
    uint32_t* choices = op.choices + row * op.top_k;
    if (!op.given) choose(op, op.work ? rank(op, logits, op.work + 2 * row * op.experts) : logits, choices);
    weigh(op, logits, choices, op.weights + row * op.top_k);
  }
}

}  // namespace shardsmith::cuda

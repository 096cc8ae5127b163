// The operations in which threads do not cooperate. Each strides over the elements of its output.
#pragma once

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

__device__ __forceinline__ float activation_of(Activation activation, float x) {
  constexpr float kSqrtHalf = 0.70710678118654752f, kSqrtTwoOverPi = 0.79788456080286536f;
  if (activation == Activation::Relu) return greater(0.0f, x);
  if (activation == Activation::Silu) return x / (1 + expf(-x));
  if (activation == Activation::QuickGelu) return x * sigmoid(kQuickGeluSlope * x);
  if (activation == Activation::Gelu) return 0.5f * x * (1 + erff(x * kSqrtHalf));
  return 0.5f * x * (1 + tanhf(kSqrtTwoOverPi * (x + 0.044715f * x * x * x)));
}

// With the limit as their first argument, `lesser` and `greater` let a NaN through.
static __global__ void activate(const Activate op) {
  for (size_t i = grid_index(); i < op.count; i += grid_size()) {
    const float factor = op.factor ? greater(-op.limit, lesser(op.limit, op.factor[i])) + op.offset : 1;
    op.y[i] = activation_of(op.activation, lesser(op.limit, op.x[i])) * factor;
  }
}

static __global__ void scale(const Scale op) {
  for (size_t i = grid_index(); i < op.rows * op.width; i += grid_size()) {
    op.y[i] = op.x[i] * (op.scores ? op.factor * sigmoid(op.scores[i / op.width]) : op.factor);
  }
}

static __global__ void add(const Add op) {
  for (size_t i = grid_index(); i < op.count; i += grid_size()) op.y[i] = op.a[i] + op.b[i];
}

static __global__ void rotate(const Rotate op) {
  const size_t half = op.head_dim / 2;
  for (size_t pair = grid_index(); pair < op.rows * op.heads * half; pair += grid_size()) {
    const size_t head = pair / half, i = pair % half, at = head * op.head_dim + i;
    const float* table = op.table + head / op.heads * op.head_dim;
    const float cosine = table[i], sine = table[half + i], low = op.x[at], high = op.x[at + half];
    op.y[at] = low * cosine - high * sine;
    op.y[at + half] = high * cosine + low * sine;
  }
}

static __global__ void copy(const Copy op) {
  for (size_t i = grid_index(); i < op.rows * op.cols; i += grid_size()) {
    const size_t row = i / op.cols, col = i % op.cols;
    op.to[row * op.to_pitch + col] = op.from[row * op.from_pitch + col];
  }
}

static __global__ void gather(const Gather op) {
  for (size_t i = grid_index(); i < op.rows * op.width; i += grid_size()) {
    op.y[i] = op.x[op.indices[i / op.width] * op.width + i % op.width];
  }
}

static __global__ void combine(const Combine op) {
  for (size_t i = grid_index(); i < op.rows * op.width; i += grid_size()) {
    const size_t first = i / op.width * op.top_k, col = i % op.width;
    float sum = 0;
    for (size_t j = first; j < first + op.top_k; ++j)
      sum += op.weights[j] * op.x[op.slots[j] * op.width + col];
    op.y[i] = sum;
  }
}

}  // namespace shardsmith::cuda

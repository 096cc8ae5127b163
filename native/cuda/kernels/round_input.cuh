// Rounds activations to a layer's input codes. Under NVFP4 every thread finds its run's scale for itself.
#pragma once

#include "cuda/kernels/common.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

// Unlike fminf and fmaxf, it keeps a NaN.
__device__ __forceinline__ float clamped(float x, float low, float high) {
  return x < low ? low : x > high ? high : x;
}

// `unit` is the gap between the codes just above 1.
__device__ __forceinline__ float nearest_code(float x, float largest, float smallest_normal, float unit) {
  x = clamped(x, -largest, largest);
  const float gap = unit * fmaxf(smallest_normal, __uint_as_float(__float_as_uint(x) & 0x7f800000));
  return rintf(x / gap) * gap;
}

__device__ __forceinline__ float nearest_e4m3(float x) { return nearest_code(x, 448, 0x1p-6f, 0x1p-3f); }

__device__ __forceinline__ float nvfp4_scale(const RoundInput& op, size_t i) {
  const size_t col = i % op.width, first = col - col % kNvfp4Run;
  float peak = 0;
  for (size_t k = first; k < first + kNvfp4Run && k < op.width; ++k)
    peak = fmaxf(peak, fabsf(op.x[i - col + k]));
  const float wanted = peak / (6 * op.scale);
  return nearest_e4m3(clamped(wanted == 0 ? 1 : wanted, 0x1p-9f, 448)) * op.scale;
}

__device__ __forceinline__ float nearest(RoundedCode code, float x) {
  if (code == RoundedCode::Int8) return rintf(clamped(x, -128, 127));
  return code == RoundedCode::E4m3 ? nearest_e4m3(x) : nearest_code(x, 6, 1, 0.5f);
}

static __global__ void round_input(const RoundInput op) {
  for (size_t i = grid_index(); i < op.rows * op.width; i += grid_size()) {
    const float scale = op.code == RoundedCode::E2m1 ? nvfp4_scale(op, i) : op.scale;
    op.y[i] = nearest(op.code, op.x[i] / scale) * scale;
  }
}

}  // namespace shardsmith::cuda

// Products of a few rows, as in generation, where reading the weights is all the cost.
// A warp reads one row of weights, once, and gives one column of the output.
#pragma once

#include "cuda/kernels/tile_table.cuh"
#include "cuda/kernels/weights.cuh"

namespace shardsmith::cuda {

constexpr int kNarrowRows = 8;
constexpr int kLoadsInFlight = 8;  // For each lane, to cover the latency of memory.

// Adds the lane's part of the kLoads * 32 terms from `k` on.
template <int kLoads, class Load>
__device__ __forceinline__ void add_terms(const Product& product, Load weights, size_t in, size_t col,
                                          size_t k, float (&sums)[kNarrowRows]) {
  float loaded[kLoads];
#pragma unroll
  for (int i = 0; i < kLoads; ++i) loaded[i] = weights(col, k + i * kWarpSize);
#pragma unroll
  for (size_t row = 0; row < kNarrowRows; ++row) {
    if (row >= product.rows) break;
    const float* x = product.x + row * in + k;
#pragma unroll
    for (int i = 0; i < kLoads; ++i) sums[row] += loaded[i] * __ldg(x + i * kWarpSize);
  }
}

static __global__ void __launch_bounds__(kBlockSize) multiply_narrow(const TileTable table) {
  const uint32_t index = find_product(table);
  const Product product = table.products[index];
  const size_t col = size_t{blockIdx.x - table.first_tile[index]} * kBlockWarps + warp_index(), in = table.in;
  if (col >= product.cols) return;

  float sums[kNarrowRows] = {};
  with_weights(product, in, [&](auto weights) {
    size_t k = lane_index();
    for (; k + (kLoadsInFlight - 1) * kWarpSize < in; k += kLoadsInFlight * kWarpSize) {
      add_terms<kLoadsInFlight>(product, weights, in, col, k, sums);
    }
#pragma unroll 1
    for (; k < in; k += kWarpSize) add_terms<1>(product, weights, in, col, k, sums);
  });

  const float bias = product.bias ? product.bias[col] : 0;
#pragma unroll
  for (size_t row = 0; row < kNarrowRows; ++row) {
    if (row >= product.rows) break;
    const float sum = warp_sum(sums[row]);
    if (lane_index() == 0) product.y[row * table.out + col] = sum + bias;
  }
}

}  // namespace shardsmith::cuda

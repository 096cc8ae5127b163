// Lets one launch serve many products, such as the experts of a layer. Each block computes one tile of one.
#pragma once

#include "cuda/kernels.h"
#include "cuda/kernels/common.cuh"

namespace shardsmith::cuda {

// It is the kernel's argument, so it needs no upload of its own.
struct TileTable {
  static constexpr uint32_t kCapacity = 64;

  size_t in, out;
  uint32_t count;
  uint32_t first_tile[kCapacity];  // Ascending from zero.
  Product products[kCapacity];
};
static_assert(sizeof(TileTable) <= 4096, "the limit on a kernel's arguments");

// The product that this block's tile is part of.
__device__ __forceinline__ uint32_t find_product(const TileTable& table) {
  uint32_t low = 0, high = table.count;
  while (high - low > 1) {
    const uint32_t middle = (low + high) / 2;
    if (table.first_tile[middle] <= blockIdx.x) {
      low = middle;
    } else {
      high = middle;
    }
  }
  return low;
}

}  // namespace shardsmith::cuda

// Chooses a kernel and a grid for each operation. All kernels are in this one unit, which nvcc and the shim
// both compile.
#include "cuda/kernels.h"

#include "cuda/kernels/attend_split.cuh"
#include "cuda/kernels/attend_tiled.cuh"
#include "cuda/kernels/elementwise.cuh"
#include "cuda/kernels/multiply_narrow.cuh"
#include "cuda/kernels/multiply_tiled.cuh"
#include "cuda/kernels/normalize.cuh"
#include "cuda/kernels/round_input.cuh"
#include "cuda/kernels/route.cuh"

namespace shardsmith::cuda {
namespace {

constexpr size_t kMaxGrid = INT32_MAX;
// Several waves on the largest GPUs. Kernels that stride over their work get no more blocks than this.
constexpr size_t kStridingGrid = 4096;

template <class Argument>
void start(cudaStream_t stream, void (*kernel)(Argument), size_t blocks, size_t threads, Argument argument) {
  if (blocks > kMaxGrid) throw DeviceError("an operation is too large for one CUDA grid");
  void* arguments[] = {&argument};
  check(cudaLaunchKernel(kernel, dim3(blocks), dim3(threads), arguments, 0, stream), "launch a kernel");
}

template <class Op>
void start_striding(cudaStream_t stream, void (*kernel)(Op), size_t threads, const Op& op) {
  start(stream, kernel, std::min(ceil_div(threads, kBlockSize), kStridingGrid), kBlockSize, op);
}

// A kernel for products of `min_rows` to `max_rows` rows, and the tile of the output that a block computes.
struct MultiplyKernel {
  void (*function)(TileTable);
  size_t min_rows, max_rows, tile_rows, tile_cols;
};

void start_products(cudaStream_t stream, const MultiplyKernel& kernel, const std::vector<Product>& products,
                    size_t in, size_t out) {
  TileTable table{in, out, 0, {}, {}};
  size_t tiles = 0;
  const auto flush = [&] {
    if (tiles > 0) start(stream, kernel.function, tiles, kBlockSize, table);
    tiles = table.count = 0;
  };
  for (const Product& product : products) {
    if (product.rows < kernel.min_rows || product.rows > kernel.max_rows) continue;
    table.first_tile[table.count] = tiles;
    table.products[table.count++] = product;
    tiles += ceil_div(product.rows, kernel.tile_rows) * ceil_div(product.cols, kernel.tile_cols);
    if (table.count == TileTable::kCapacity) flush();
  }
  flush();
}

template <int kMaxDim>
void start_attention(cudaStream_t stream, const Attend& op) {
  if (op.rows <= kMaxSplitRows) {
    return start(stream, attend_split<kMaxDim>, op.rows * op.heads, kBlockSize, op);
  }
  const size_t tiles = ceil_div(op.rows * (op.heads / op.kv_heads), kTileQueries);
  start(stream, attend_tiled<kMaxDim>, tiles * op.kv_heads, kBlockSize, op);
}

}  // namespace

void launch(cudaStream_t stream, const std::vector<Product>& products, size_t in, size_t out) {
  const MultiplyKernel kernels[] = {
      {multiply_narrow, 1, kNarrowRows, kNarrowRows, kBlockWarps},
      {multiply_tiled<64>, kNarrowRows + 1, 64, 64, 64},
      {multiply_tiled<128>, 65, SIZE_MAX, 128, 128},
  };
  for (const MultiplyKernel& kernel : kernels) start_products(stream, kernel, products, in, out);
}

void launch(cudaStream_t stream, const Attend& op) {
  const size_t dim = std::max(op.head_dim, op.value_dim);
  if (dim <= 64) return start_attention<64>(stream, op);
  if (dim <= 128) return start_attention<128>(stream, op);
  if (dim <= 256) return start_attention<256>(stream, op);
  throw DeviceError("attention on CUDA takes a head_dim of at most 256, and this model's is " +
                    std::to_string(dim));
}

void launch(cudaStream_t stream, const Normalize& op) {
  // Some four elements for each thread, so that a row as short as a head takes one warp.
  const size_t warps = std::min<size_t>(ceil_div(op.width, 4 * kWarpSize), kBlockWarps);
  start(stream, normalize, std::min(op.rows, kStridingGrid), warps * kWarpSize, op);
}

void launch(cudaStream_t stream, const Activate& op) { start_striding(stream, activate, op.count, op); }

void launch(cudaStream_t stream, const Scale& op) { start_striding(stream, scale, op.rows * op.width, op); }

void launch(cudaStream_t stream, const Add& op) { start_striding(stream, add, op.count, op); }

void launch(cudaStream_t stream, const RoundInput& op) {
  start_striding(stream, round_input, op.rows * op.width, op);
}

void launch(cudaStream_t stream, const Rotate& op) {
  start_striding(stream, rotate, op.rows * op.heads * (op.head_dim / 2), op);
}

void launch(cudaStream_t stream, const Copy& op) { start_striding(stream, copy, op.rows * op.cols, op); }

void launch(cudaStream_t stream, const Gather& op) { start_striding(stream, gather, op.rows * op.width, op); }

void launch(cudaStream_t stream, const Route& op) { start_striding(stream, route, op.rows * kWarpSize, op); }

void launch(cudaStream_t stream, const Combine& op) {
  start_striding(stream, combine, op.rows * op.width, op);
}

cudaError_t probe_kernels() {
  cudaFuncAttributes attributes;
  return cudaFuncGetAttributes(&attributes, add);
}

}  // namespace shardsmith::cuda

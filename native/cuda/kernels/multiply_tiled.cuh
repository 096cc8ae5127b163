// The tiled matmul. A block of 16 x 16 threads computes a square tile of the output, 16 terms at a step.
//
// Thread (i, j) keeps rows i, i + 16, ... and columns j, j + 16, ... of the tile in registers. Of each
// operand it fetches term j of lines i, i + 16, ... So in global memory neighbouring threads touch
// neighbouring elements, and in shared memory, where four lines that are 16 apart form a quad, every access
// is a whole quad.
#pragma once

#include "cuda/kernels/tile_table.cuh"
#include "cuda/kernels/weights.cuh"

namespace shardsmith::cuda {

constexpr int kSide = 16;
static_assert(kSide * kSide == kBlockSize);

// One term of a thread's lines.
template <int kTile>
struct Fragment {
  static constexpr int kLines = kTile / kSide, kQuads = kLines / 4;
  Quad quads[kQuads];

  __device__ __forceinline__ float& operator[](int line) { return quads[line / 4].at[line % 4]; }
};

// One step of an operand in shared memory. The padding puts successive terms in different banks.
template <int kTile>
struct Panel {
  static constexpr int kQuads = Fragment<kTile>::kQuads;
  Quad quads[kSide][kQuads * kSide + 1];

  __device__ __forceinline__ void put(int term, int line, const Fragment<kTile>& fragment) {
#pragma unroll
    for (int q = 0; q < kQuads; ++q) quads[term][q * kSide + line] = fragment.quads[q];
  }

  __device__ __forceinline__ Fragment<kTile> get(int term, int line) const {
    Fragment<kTile> fragment;
#pragma unroll
    for (int q = 0; q < kQuads; ++q) fragment.quads[q] = quads[term][q * kSide + line];
    return fragment;
  }
};

template <int kTile>
struct Panels {
  Panel<kTile> x, weights;
};

// A thread's share of its block's tile.
template <int kTile>
class TileShare {
 public:
  // Successive tiles go down a column, so that blocks that run together share their weights in the cache.
  __device__ __forceinline__ TileShare(const Product& product, uint32_t tile) : product_(product) {
    const uint32_t tiles_down = ceil_div(product.rows, kTile);
    row_ = size_t{tile % tiles_down} * kTile;
    col_ = size_t{tile / tiles_down} * kTile;
    rows_ = lesser<size_t>(product.rows - row_, kTile);
    cols_ = lesser<size_t>(product.cols - col_, kTile);
  }

  // The next step is fetched into registers while this one is multiplied.
  template <class Load>
  __device__ __forceinline__ void accumulate(Panels<kTile>& panels, Load weights, size_t in) {
    const auto x = [&](size_t row, size_t term) { return __ldg(product_.x + row * in + term); };
    Fragment<kTile> next_x = fetch(x, row_, rows_, 0, in), next_weights = fetch(weights, col_, cols_, 0, in);
    for (size_t term = 0; term < in; term += kSide) {
      panels.x.put(j_, i_, next_x);
      panels.weights.put(j_, i_, next_weights);
      __syncthreads();
      next_x = fetch(x, row_, rows_, term + kSide, in);
      next_weights = fetch(weights, col_, cols_, term + kSide, in);
#pragma unroll
      for (int k = 0; k < kSide; ++k) add_outer_product(panels.x.get(k, i_), panels.weights.get(k, j_));
      __syncthreads();
    }
  }

  __device__ __forceinline__ void store(size_t pitch) const {
#pragma unroll
    for (int c = 0; c < kLines; ++c) {
      const int col = j_ + c * kSide;
      if (col >= cols_) break;
      const float bias = product_.bias ? product_.bias[col_ + col] : 0;
#pragma unroll
      for (int r = 0; r < kLines; ++r) {
        const int row = i_ + r * kSide;
        if (row < rows_) product_.y[(row_ + row) * pitch + col_ + col] = sums_[r][c] + bias;
      }
    }
  }

 private:
  static constexpr int kLines = Fragment<kTile>::kLines;

  // Zeros stand in beyond the operand's edges.
  template <class Load>
  __device__ __forceinline__ Fragment<kTile> fetch(Load load, size_t first_line, int lines, size_t first_term,
                                                   size_t in) const {
    Fragment<kTile> fragment;
    const size_t term = first_term + j_;
#pragma unroll
    for (int n = 0; n < kLines; ++n) {
      const int line = i_ + n * kSide;
      fragment[n] = line < lines && term < in ? load(first_line + line, term) : 0.0f;
    }
    return fragment;
  }

  __device__ __forceinline__ void add_outer_product(Fragment<kTile> x, Fragment<kTile> weights) {
#pragma unroll
    for (int r = 0; r < kLines; ++r) {
#pragma unroll
      for (int c = 0; c < kLines; ++c) sums_[r][c] += x[r] * weights[c];
    }
  }

  const Product product_;
  const int i_ = threadIdx.x / kSide, j_ = threadIdx.x % kSide;
  size_t row_, col_;  // The tile's corner,
  int rows_, cols_;   // and how much of it is inside the output.
  float sums_[kLines][kLines] = {};
};

template <int kTile>
static __global__ void __launch_bounds__(kBlockSize) multiply_tiled(const TileTable table) {
  const uint32_t index = find_product(table);
  const Product product = table.products[index];
  const size_t in = table.in;
  Panels<kTile>& panels = block_shared<Panels<kTile>>();
  TileShare<kTile> share(product, blockIdx.x - table.first_tile[index]);
  with_weights(product, in, [&](auto weights) { share.accumulate(panels, weights, in); });
  share.store(table.out);
}

}  // namespace shardsmith::cuda

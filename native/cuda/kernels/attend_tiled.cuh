// Attention with online softmax. A block takes 32 queries of one KV head, four for each warp, through tiles
// of 32 keys. The query heads that share the KV head count as consecutive queries, so they share its tiles
// too.
//
// K and V pass through shared memory in slabs of 64 dimensions, which keeps every head size within 48 KiB.
// For the scores a lane has one key. For the output it has every 32nd dimension.
#pragma once

#include "cuda/kernels/common.cuh"
#include "cuda/kernels/distance_bias.cuh"
#include "runtime/ops.h"

namespace shardsmith::cuda {

constexpr int kWarpQueries = 4, kTileQueries = kBlockWarps * kWarpQueries, kTileKeys = kWarpSize, kSlab = 64;
static_assert(kTileQueries == kWarpSize, "each lane holds the range of one query");

template <int kMaxDim>
struct AttentionTiles {
  Quad queries[kTileQueries][kMaxDim / 4];
  Quad slab[kTileKeys][kSlab / 4 + 1];  // The padding puts successive keys in different banks.
  Quad terms[kBlockWarps][kTileKeys];   // A key's softmax terms, for the four queries of a warp.
};

// A thread's share of its block's queries.
template <int kMaxDim>
class QueryShare {
 public:
  // The last queries go first, since under a causal mask they take longest.
  __device__ __forceinline__ explicit QueryShare(const Attend& op)
      : op_(op),
        group_(op.heads / op.kv_heads),
        kv_head_(blockIdx.x % op.kv_heads),
        first_query_((gridDim.x - 1 - blockIdx.x) / op.kv_heads * kTileQueries),
        dim_(op.head_dim),
        value_dim_(op.value_dim),
        lane_range_(range_of(lane_index())),
        end_(warp_max(lane_range_.end)) {
#pragma unroll
    for (int q = 0; q < kWarpQueries; ++q) {
      ranges_[q] = range_of(own(q));
      peaks_[q] = op.sinks ? op.sinks[head_of(own(q)) % op.heads] : -INFINITY;
      totals_[q] = lane_index() == 0 ? softmax_term(peaks_[q], peaks_[q]) : 0;
      const float* query = exists(own(q)) ? op.q + head_of(own(q)) * dim_ : nullptr;
      for (int d = lane_index(); d < kMaxDim; d += kWarpSize) {
        tiles_.queries[own(q)][d / 4].at[d % 4] = query && d < dim_ ? query[d] : 0;
      }
    }
  }

  __device__ __forceinline__ void attend() {
    for (uint32_t key = next_key(0); key < end_;) {
      const uint32_t count = lesser<uint32_t>(kTileKeys, end_ - key);
      float scores[kWarpQueries] = {};
      for (int d = 0; d < dim_; d += kSlab) {
        load_slab(op_.k, dim_, key, count, d);
        add_scores(d, scores);
      }
      update_softmax(size_t{key} + lane_index(), scores);
#pragma unroll
      for (int d = 0; d < kMaxDim; d += kSlab) {
        if (d >= value_dim_) break;
        load_slab(op_.v, value_dim_, key, count, d);
        add_values(d / kWarpSize);
      }
      key = next_key(key + count);
    }
  }

  __device__ __forceinline__ void store() const {
#pragma unroll
    for (int q = 0; q < kWarpQueries; ++q) {
      if (!exists(own(q))) break;
      const float total = warp_sum(totals_[q]);
      float* y = op_.y + head_of(own(q)) * value_dim_;
#pragma unroll
      for (int n = 0; n < kLaneDims; ++n) {
        const int d = n * kWarpSize + lane_index();
        if (d < value_dim_) y[d] = sums_[q][n] / total;
      }
    }
  }

 private:
  static constexpr int kLaneDims = kMaxDim / kWarpSize;

  // The number within the block of the warp's query `q`. The next three take such a number.
  __device__ __forceinline__ static int own(int q) { return warp_index() * kWarpQueries + q; }

  __device__ __forceinline__ bool exists(int query) const { return first_query_ + query < op_.rows * group_; }

  __device__ __forceinline__ KeyRange range_of(int query) const {
    return exists(query) ? op_.ranges[(first_query_ + query) / group_] : KeyRange{0, 0};
  }

  // Counted over all rows.
  __device__ __forceinline__ size_t head_of(int query) const {
    const size_t index = first_query_ + query;
    return index / group_ * op_.heads + kv_head_ * group_ + index % group_;
  }

  // The first key from `key` on that any query of the block sees. Every warp finds the same.
  __device__ __forceinline__ uint32_t next_key(uint32_t key) const {
    return warp_min(key < lane_range_.end ? greater(key, lane_range_.begin) : UINT32_MAX);
  }

  // Its barriers also publish the queries and the terms.
  __device__ __forceinline__ void load_slab(const float* from, int dim, size_t first_key, int count,
                                            int first_dim) {
    const int d = threadIdx.x % kSlab;
    const size_t pitch = op_.kv_heads * dim, corner = first_key * pitch + kv_head_ * dim + first_dim;
    __syncthreads();
#pragma unroll
    for (int step = 0; step < kTileKeys; step += kBlockSize / kSlab) {
      const int key = step + threadIdx.x / kSlab;
      const bool inside = key < count && first_dim + d < dim;
      tiles_.slab[key][d / 4].at[d % 4] = inside ? __ldg(from + corner + key * pitch + d) : 0;
    }
    __syncthreads();
  }

  __device__ __forceinline__ void add_scores(int first_dim, float (&scores)[kWarpQueries]) const {
#pragma unroll 4
    for (int n = 0; n < kSlab / 4; ++n) {
      const Quad key = tiles_.slab[lane_index()][n];
#pragma unroll
      for (int q = 0; q < kWarpQueries; ++q) {
        const Quad query = tiles_.queries[own(q)][first_dim / 4 + n];
        scores[q] += query.at[0] * key.at[0] + query.at[1] * key.at[1] + query.at[2] * key.at[2] +
                     query.at[3] * key.at[3];
      }
    }
  }

  // Raises each query's peak to cover this tile, and scales what it has summed so far to match.
  __device__ __forceinline__ void update_softmax(size_t key, const float (&scores)[kWarpQueries]) {
    Quad terms;
#pragma unroll
    for (int q = 0; q < kWarpQueries; ++q) {
      const bool visible = key >= ranges_[q].begin && key < ranges_[q].end;
      const float score =
          visible ? scores[q] * op_.scale + distance_bias(op_, head_of(own(q)), key) : -INFINITY;
      const float peak = fmaxf(peaks_[q], warp_max(score)), decay = softmax_term(peaks_[q], peak);
      peaks_[q] = peak;
      terms.at[q] = softmax_term(score, peak);
      totals_[q] = totals_[q] * decay + terms.at[q];
#pragma unroll
      for (int n = 0; n < kLaneDims; ++n) sums_[q][n] *= decay;
    }
    tiles_.terms[warp_index()][lane_index()] = terms;
  }

  // A masked key is skipped, not multiplied by zero: its values may be uninitialised, and so NaN.
  __device__ __forceinline__ void add_values(int first_sum) {
#pragma unroll 4
    for (int key = 0; key < kTileKeys; ++key) {
      const Quad terms = tiles_.terms[warp_index()][key];
#pragma unroll
      for (int n = 0; n < kSlab / kWarpSize; ++n) {
        const int d = n * kWarpSize + lane_index();
        const float value = tiles_.slab[key][d / 4].at[d % 4];
#pragma unroll
        for (int q = 0; q < kWarpQueries; ++q) {
          if (terms.at[q] != 0) sums_[q][first_sum + n] += terms.at[q] * value;
        }
      }
    }
  }

  AttentionTiles<kMaxDim>& tiles_ = block_shared<AttentionTiles<kMaxDim>>();
  const Attend op_;
  const size_t group_, kv_head_, first_query_;
  const int dim_, value_dim_;
  const KeyRange lane_range_;
  const uint32_t end_;  // No query of the block sees a key from here on, and there may be none.
  KeyRange ranges_[kWarpQueries];
  float peaks_[kWarpQueries];
  float totals_[kWarpQueries];  // Of this lane's keys alone. The first lane has the sink too.
  float sums_[kWarpQueries][kLaneDims] = {};
};

template <int kMaxDim>
static __global__ void __launch_bounds__(kBlockSize) attend_tiled(const Attend op) {
  QueryShare<kMaxDim> share(op);
  share.attend();
  share.store();
}

}  // namespace shardsmith::cuda

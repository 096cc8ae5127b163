// The update of a low-rank adapter.
#pragma once

#include <cstddef>

namespace shardsmith {

// y[r][c] += scale * (b[r] . a[:, c]). Every instruction set sums from zero in the order of the rank, with
// fused multiply-adds, so a value's bits depend neither on the set nor on the box that it is computed in.
struct LowRank {
  const float* b;  // [rows, rank]
  const float* a;  // [rank, cols]
  float* y;
  size_t rows, rank, cols, y_pitch;
  float scale;
};

}  // namespace shardsmith

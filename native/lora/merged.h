// A weight with a low-rank adapter merged into it: base + scale * B A.
#pragma once

#include "cpu/kernels.h"
#include "io/derived.h"

namespace shardsmith {

// A matrix in files. Unlike Matrix it is bound to no table of files, which a derived file is made before.
struct Operand {
  uint64_t rows, cols;
  DType type;
  std::vector<Extent> extents;
};

struct Merge {
  Operand base, b, a;
  uint64_t first, step;  // Row k of `a` goes with column first + k * step of `b`.
  float scale;
};

// `number` is the file that it stands in for. Throws std::invalid_argument if the operands do not fit
// together.
std::shared_ptr<const Derived> make_merged(Merge merge, size_t number, const Kernels& kernels);

}  // namespace shardsmith

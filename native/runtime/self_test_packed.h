// Random quantized matrices, for tests of devices.
#pragma once

#include <random>

#include "io/matrix.h"
#include "quant/decode_layout.h"

namespace shardsmith {

struct PackedSample {
  CodeType code;
  size_t block_rows, block_cols;
  PackedLayout::Packing packing = PackedLayout::Packing::Rows;

  // Fills `memory`, which must outlast the matrix, and adds it to `files`. Integer codes get zeros, and
  // GPTQ its groups, in order.
  MatrixPtr make(size_t rows, size_t cols, bool reused, std::mt19937& random, std::vector<uint8_t>& memory,
                 FileTable& files) const;
};

}  // namespace shardsmith

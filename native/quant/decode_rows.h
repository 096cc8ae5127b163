// The one form in which devices hold and multiply quantized weights, whatever their files have.
// This header is plain data, so vector and CUDA code can include it.
#pragma once

#include "quant/decode_kernels.h"

namespace shardsmith {

// A row is an FP32 scale for each block; for integer codes, an FP32 zero for each block; and then the codes,
// padded to whole words. Each row stands alone, so any band of rows is one range of memory.
struct PackedRows {
  CodeType code;
  uint32_t block_cols;  // A multiple of kBlockUnit.
  uint32_t pitch;       // The bytes of a row.
};

// No vector of any instruction set then crosses a block's edge.
constexpr size_t kBlockUnit = 16;

static constexpr size_t blocks_in(size_t cols, size_t block_cols) {
  return (cols + block_cols - 1) / block_cols;
}

// Where the codes start in a row.
static constexpr size_t codes_offset(CodeType code, size_t blocks) {
  return sizeof(float) * (is_integer(code) ? 2 : 1) * blocks;
}

}  // namespace shardsmith

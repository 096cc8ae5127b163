// The kernels that turn codes into floats. Every instruction set gives the bits of the scalar reference.
// This header is plain data, so vector and CUDA code can include it.
#pragma once

#include "cpu/dtype.h"

namespace shardsmith {

// `Code` of src/addon/packed.ts.
enum class CodeType { E4m3, E2m1, Int8, Uint8, Int4, Uint4 };

static constexpr size_t code_bits(CodeType type) {
  return type == CodeType::E4m3 || type == CodeType::Int8 || type == CodeType::Uint8 ? 8 : 4;
}

static constexpr bool is_integer(CodeType type) { return type != CodeType::E4m3 && type != CodeType::E2m1; }

// Which of eight rows each nibble of an AWQ word belongs to, from the lowest on.
constexpr size_t kAwqRows[8] = {0, 2, 4, 6, 1, 3, 5, 7};

// Consecutive codes of one row: value[i] = (code[first + i] - zeros[block]) * scales[block] * columns[i].
struct CodeRun {
  CodeType type;
  const uint8_t* codes;  // The earlier of two codes is in the low nibble.
  size_t first, count;
  const float* scales;
  const float* zeros;                // Or null.
  size_t head, block_cols;           // The length of the first block, and of the others.
  const uint32_t* groups = nullptr;  // If given, the block of each code.
  size_t group_count = 0;
  const float* columns = nullptr;
};

struct Decoders {
  void (*widen)(const CodeRun& run, float* to);
  // Half the gap from each code to the next larger in magnitude, times the magnitude of its factors.
  void (*reach)(const CodeRun& run, float* to);

  // Parts `count` bytes into a row of their low nibbles and a row of their high ones. `count` is even.
  void (*split_pairs)(const uint8_t* from, size_t count, uint8_t* low, uint8_t* high);
  // Of two arrays [8, count]: nibble i of to[j][n] is nibble j of from[i][n].
  void (*transpose_nibbles)(const uint32_t* from, size_t count, uint32_t* to);
};

namespace scalar {
extern const Decoders decoders;
}

}  // namespace shardsmith

// Where the arrays of a quantized matrix lie. `Packed` in src/addon/packed.ts explains each field.
#pragma once

#include <optional>

#include "io/job.h"
#include "quant/decode_kernels.h"

namespace shardsmith {

// Rows of bytes in a file, `pitch` apart.
struct ByteGrid {
  size_t file;
  uint64_t offset, rows, row_bytes, pitch;
};

struct PackedLayout {
  enum class Gives { Values, Reach, Scales };
  enum class Packing { Rows, RowPairs, Gptq, Awq };
  enum class ScaleType { F32, BF16, F16, E4m3, E8m0 };  // It begins as DType does.
  enum class ZeroPacking { Gptq, Awq, Words, Int8 };

  struct Place {
    size_t file;
    uint64_t offset;
  };

  struct FloatArray {
    Place place;
    DType type;
  };

  Gives gives;
  uint64_t rows, cols;
  CodeType code;
  Packing packing;
  Place codes;
  uint64_t pitch;
  uint64_t block_rows, block_cols;
  Place scales;
  ScaleType scale_type;
  bool scales_transposed;
  float zero;
  std::optional<Place> zeros{};
  ZeroPacking zero_packing{};
  std::optional<Place> groups{};
  std::optional<FloatArray> global{};
  bool global_divides = false;
  std::optional<FloatArray> columns{};
  bool scales_divide = false;

  // The blocks that a box of the derived matrix touches.
  Box blocks_of(const Box& part) const;
  Box all_blocks() const { return blocks_of({0, 0, rows, cols}); }
  size_t scale_size() const;

  ByteGrid code_grid() const;
  ByteGrid scale_grid() const;
  ByteGrid zero_grid() const;

  // Throws std::invalid_argument unless the fields fit each other and every array is inside its file.
  void validate(const std::vector<File>& files) const;

  static uint64_t divide_up(uint64_t a, uint64_t b) { return (a + b - 1) / b; }
};

}  // namespace shardsmith

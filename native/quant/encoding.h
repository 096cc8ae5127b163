// What is to be encoded, and where it goes. src/addon/packed.ts explains the fields.
#pragma once

#include "quant/decode_layout.h"

namespace shardsmith {

struct Encoding {
  enum class Recipe {
    ModelOptFp8,
    ModelOptInt4,
    ModelOptNvfp4,
    ModelOptMxfp4,
    TransformersFp8,
    CompressedTensors,
    TrtllmFp8,
    CTranslate2
  };
  using Scale = PackedLayout::ScaleType;

  Recipe recipe;
  CodeType code;
  bool pairs_rows;
  uint64_t block_rows, block_cols;
  Scale scale_type;
  DType precision;
  float global;

  bool has_nibbles() const { return code_bits(code) == 4; }
  size_t scale_size() const { return scale_type == Scale::F32 ? 4 : scale_type <= Scale::F16 ? 2 : 1; }

  // Where the codes and the scales of a box lie among those of the matrix, in bytes.
  Box code_bytes(const Box& box) const;
  Box scale_bytes(const Box& box) const;
};

struct EncodeTarget {
  using Place = PackedLayout::Place;

  Box box;
  Place codes;
  std::optional<Place> scales;
};

// Throws std::invalid_argument unless the recipe has such an encoding, and the targets stay inside the matrix
// and their files.
void validate(const Encoding& encoding, const Box& matrix, const std::vector<EncodeTarget>& targets,
              const std::vector<File>& files);

}  // namespace shardsmith

// What is to be encoded, and where it goes. src/addon/packed.ts explains the fields.
#pragma once

#include <optional>

#include "io/job.h"

namespace shardsmith {

struct Encoding {
  enum class Recipe {
    ModelOptFp8,
    ModelOptInt4,
    ModelOptNvfp4,
    ModelOptMxfp4,
    TransformersFp8,
    CompressedTensors,
    TrtllmFp8
  };
  enum class Code { E4M3, E2M1, Int8, Int4, Uint4 };
  enum class Scale { F32, BF16, F16, E4M3, E8M0 };  // Begins as DType does.

  Recipe recipe;
  Code code;
  bool pairs_rows;
  uint64_t block_rows, block_cols;
  Scale scale_type;
  DType precision;
  float global;

  bool has_nibbles() const { return code != Code::E4M3 && code != Code::Int8; }
  size_t scale_size() const { return scale_type == Scale::F32 ? 4 : scale_type <= Scale::F16 ? 2 : 1; }

  // Where the codes and the scales of a box lie among those of the matrix, in bytes.
  Box code_bytes(const Box& box) const;
  Box scale_bytes(const Box& box) const;
};

struct EncodeTarget {
  struct Start {
    size_t file;
    uint64_t offset;
  };

  Box box;
  Start codes;
  std::optional<Start> scales;
};

// Throws std::invalid_argument unless the recipe has such an encoding, and the targets stay inside the matrix
// and their files.
void validate(const Encoding& encoding, const Box& matrix, const std::vector<EncodeTarget>& targets,
              const std::vector<File>& files);

}  // namespace shardsmith

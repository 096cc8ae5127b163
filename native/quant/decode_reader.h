// Reads parts of a quantized matrix's arrays, and gives each in one form, whatever its packing.
#pragma once

#include "cpu/kernels.h"
#include "io/files.h"
#include "quant/decode_layout.h"

namespace shardsmith {

// Codes row by row. In each, `first` codes come before the first that was asked for.
struct CodeRows {
  const uint8_t* data;
  size_t pitch, first;
};

// Each result is the calling thread's, until it next calls the same method. All throw Failure.
class PackedReader {
 public:
  // `number` is that of the derived file, which is blamed for bad values.
  PackedReader(const PackedLayout& layout, size_t number, const Kernels& kernels, FileTable& files)
      : layout_(layout), number_(number), kernels_(kernels), files_(files) {}

  CodeRows codes(const Box& part) const;

  // Dense, one for each block. Scales include the global scale, and zeros the constant one.
  const float* scales(const Box& blocks) const;
  const float* zeros(const Box& blocks) const;  // Null if there are none.

  // One for each column. Null if there are none, or if the groups are just the blocks.
  const uint32_t* groups(const Box& part) const;
  const float* columns(const Box& part) const;

 private:
  void read(const ByteGrid& grid, const Box& bytes, void* to) const;
  void read_floats(const PackedLayout::FloatArray& array, uint64_t first, size_t count, float* to) const;
  void widen_floats(const uint8_t* from, DType type, size_t count, float* to) const;
  void widen_scales(const uint8_t* from, size_t count, float* to) const;
  void apply_global(float* values, size_t count) const;
  void unpack_zeros(const Box& blocks, float* to) const;
  void require_finite(const float* values, size_t count) const;

  CodeRows plain_rows(const Box& part) const;
  CodeRows paired_rows(const Box& part) const;
  CodeRows gptq_rows(const Box& part) const;
  CodeRows awq_rows(const Box& part) const;

  const PackedLayout& layout_;
  const size_t number_;
  const Kernels& kernels_;
  FileTable& files_;
};

}  // namespace shardsmith

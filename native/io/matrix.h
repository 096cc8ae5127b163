// A matrix that stays in its files, and is read a box at a time.
#pragma once

#include <memory>
#include <optional>

#include "io/runs.h"
#include "quant/decode_rows.h"

namespace shardsmith {

class Matrix {
 public:
  // Throws std::invalid_argument unless the extents tile the matrix and stay inside their files.
  Matrix(const Kernels& kernels, FileTable& files, uint64_t row_count, uint64_t col_count, DType element_type,
         std::vector<Extent> extents, bool is_reused);

  const uint64_t rows, cols;
  const DType type;
  const bool reused;  // It will be multiplied again and again, so a device does well to keep a copy.

  uint64_t bytes() const { return rows * cols * size_of(type); }
  Box band(uint64_t row, uint64_t count) const { return {row, 0, std::min(count, rows - row), cols}; }

  // Whether its rows lie across a file. Low bands of such a matrix take many short reads.
  bool is_transposed() const;

  size_t file_at(uint64_t row, uint64_t col) const;

  // Both fill a dense row-major array, may be called from any thread, and throw Failure.
  void read(const Box& part, uint8_t* to) const;
  void read_widened(const Box& part, float* to) const;

  // What a device multiplies: the stored elements, or if it is quantized in a common form, bytes that are
  // `packed_rows`. These are read in whole rows.
  DType operand_type() const { return packed_ ? DType::Byte : type; }
  PackedRows packed_rows() const { return packed_.value_or(PackedRows{}); }
  uint64_t operand_pitch() const { return packed_ ? packed_->pitch : cols * size_of(type); }
  uint64_t operand_bytes() const { return rows * operand_pitch(); }
  void read_operand(const Box& rows_wanted, uint8_t* to) const;

 private:
  std::optional<PackedRows> packed_rows_of(const Extent& extent) const;
  std::optional<PackedRows> shared_packed_rows() const;

  const Kernels& kernels_;
  FileTable& files_;
  const std::vector<Extent> extents_;
  std::optional<PackedRows> packed_;
};

using MatrixPtr = std::shared_ptr<const Matrix>;

}  // namespace shardsmith

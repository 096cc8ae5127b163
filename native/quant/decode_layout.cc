#include "quant/decode_layout.h"

#include <cmath>
#include <stdexcept>

namespace shardsmith {
namespace {

// Inputs are at most 2^53, so no size in this type can wrap.
__extension__ using Wide = unsigned __int128;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid job: ") + what);
}

ByteGrid dense(const PackedLayout::Place& place, uint64_t rows, uint64_t row_bytes) {
  return {place.file, place.offset, rows, row_bytes, row_bytes};
}

void require_inside(const ByteGrid& grid, const std::vector<File>& files) {
  require(grid.file < files.size() && !files[grid.file].derived, "a packed array is in no stored file");
  require(grid.pitch >= grid.row_bytes, "rows of codes overlap");
  require(grid.offset + Wide{grid.rows - 1} * grid.pitch + grid.row_bytes <= files[grid.file].size,
          "a packed array leaves its file");
}

}  // namespace

Box PackedLayout::blocks_of(const Box& part) const {
  if (gives == Gives::Scales) return part;
  const uint64_t row = part.row / block_rows, col = part.col / block_cols;
  return {row, col, divide_up(part.row + part.rows, block_rows) - row,
          divide_up(part.col + part.cols, block_cols) - col};
}

size_t PackedLayout::scale_size() const {
  return scale_type < ScaleType::E4m3 ? size_of(static_cast<DType>(scale_type)) : 1;
}

ByteGrid PackedLayout::code_grid() const {
  if (packing == Packing::RowPairs) return dense(codes, divide_up(rows, 2), cols);
  if (packing == Packing::Gptq) return dense(codes, divide_up(cols * code_bits(code), 32), 4 * rows);
  if (packing == Packing::Awq) return dense(codes, cols, 4 * divide_up(rows, 8));
  return {codes.file, codes.offset, rows, divide_up(cols * code_bits(code), 8), pitch};
}

ByteGrid PackedLayout::scale_grid() const {
  const Box blocks = all_blocks();
  return scales_transposed ? dense(scales, blocks.cols, blocks.rows * scale_size())
                           : dense(scales, blocks.rows, blocks.cols * scale_size());
}

ByteGrid PackedLayout::zero_grid() const {
  const Box blocks = all_blocks();
  if (zero_packing == ZeroPacking::Int8) return dense(*zeros, blocks.rows, blocks.cols);
  const uint64_t words = divide_up(blocks.rows * code_bits(code), 32);
  return zero_packing == ZeroPacking::Words ? dense(*zeros, words, 4 * blocks.cols)
                                            : dense(*zeros, blocks.cols, 4 * words);
}

void PackedLayout::validate(const std::vector<File>& files) const {
  require(rows > 0 && cols > 0 && Wide{rows} * cols < Wide{1} << 53, "a matrix is empty or too large");
  require(block_rows > 0 && block_cols > 0, "a block is empty");
  require_inside(scale_grid(), files);
  if (global) require_inside(dense(global->place, 1, size_of(global->type)), files);
  if (gives == Gives::Scales) return;

  const bool in_nibbles =
      packing == Packing::RowPairs || packing == Packing::Awq || (zeros && zero_packing == ZeroPacking::Awq);
  require(!in_nibbles || code_bits(code) == 4, "a packing of nibbles has wider codes");
  // Then it can be added to the stored zeros beforehand, without rounding.
  require(std::fabs(zero) <= 256 && zero == std::floor(zero), "a zero point is no small integer");
  require_inside(code_grid(), files);
  if (zeros) require_inside(zero_grid(), files);
  if (groups) require_inside(dense(*groups, 1, 4 * cols), files);
  if (columns) require_inside(dense(columns->place, 1, cols * size_of(columns->type)), files);
}

}  // namespace shardsmith

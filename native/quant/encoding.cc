#include "quant/encoding.h"

#include <cmath>
#include <stdexcept>

namespace shardsmith {
namespace {

using Recipe = Encoding::Recipe;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid encoding: ") + what);
}

// The blocks of `rows` by `cols` that a box touches.
Box blocks_of(const Box& box, uint64_t rows, uint64_t cols) {
  const uint64_t top = box.row / rows, left = box.col / cols;
  return {top, left, (box.row + box.rows - 1) / rows + 1 - top, (box.col + box.cols - 1) / cols + 1 - left};
}

bool fits_recipe(const Encoding& encoding) {
  using Scale = Encoding::Scale;
  const auto is = [&](CodeType code, Scale scale) {
    return encoding.code == code && encoding.scale_type == scale;
  };
  switch (encoding.recipe) {
    case Recipe::ModelOptInt4:
      return is(CodeType::Int4, Scale::F32);
    case Recipe::ModelOptNvfp4:
      return is(CodeType::E2m1, Scale::E4m3);
    case Recipe::ModelOptMxfp4:
      return is(CodeType::E2m1, Scale::E8m0);
    case Recipe::CTranslate2:
      return is(CodeType::Int8, Scale::F32);
    case Recipe::CompressedTensors:
      // FP32 holds the scales of any precision exactly.
      return encoding.code != CodeType::E2m1 &&
             (encoding.scale_type == static_cast<Scale>(encoding.precision) ||
              encoding.scale_type == Scale::F32);
    default:
      return is(CodeType::E4m3, Scale::F32);
  }
}

void validate_array(const EncodeTarget::Place& start, const Box& bytes, const std::vector<File>& files) {
  require(start.file < files.size() && files[start.file].writable, "a target is not writable");
  require(start.offset + bytes.area() <= files[start.file].size, "a target leaves its file");
}

void validate_target(const Encoding& encoding, const Box& matrix, const EncodeTarget& target,
                     const std::vector<File>& files) {
  const Box& box = target.box;
  require(
      box.rows > 0 && box.cols > 0 && box.row + box.rows <= matrix.rows && box.col + box.cols <= matrix.cols,
      "a target is no box of the matrix");
  if (encoding.pairs_rows) {
    require(box.row % 2 == 0 && box.rows % 2 == 0, "a target splits a pair of rows");
  } else if (encoding.has_nibbles()) {
    const uint64_t end = box.col + box.cols;
    require(box.col % 2 == 0 && (end % 2 == 0 || end == matrix.cols), "a target splits a byte");
  }
  validate_array(target.codes, encoding.code_bytes(box), files);
  if (encoding.recipe == Recipe::ModelOptFp8)
    return require(!target.scales, "the one scale is the global one");
  require(box.row % encoding.block_rows == 0 &&
              (box.col % encoding.block_cols == 0 || encoding.block_cols >= matrix.cols),
          "a target starts inside a block");
  require(target.scales.has_value(), "a target has no place for its scales");
  validate_array(*target.scales, encoding.scale_bytes(box), files);
}

}  // namespace

Box Encoding::code_bytes(const Box& box) const {
  return blocks_of(box, pairs_rows ? 2 : 1, has_nibbles() && !pairs_rows ? 2 : 1);
}

Box Encoding::scale_bytes(const Box& box) const {
  const Box blocks = blocks_of(box, block_rows, block_cols);
  return {blocks.row, blocks.col * scale_size(), blocks.rows, blocks.cols * scale_size()};
}

void validate(const Encoding& encoding, const Box& matrix, const std::vector<EncodeTarget>& targets,
              const std::vector<File>& files) {
  require(fits_recipe(encoding), "the recipe has no such codes or scales");
  require(encoding.block_rows > 0 && encoding.block_cols > 0, "a block is empty");
  require(!encoding.pairs_rows || (encoding.has_nibbles() && matrix.rows % 2 == 0), "the rows do not pair");
  if (encoding.recipe == Recipe::ModelOptFp8 || encoding.recipe == Recipe::ModelOptNvfp4) {
    require(encoding.global > 0 && std::isfinite(encoding.global),
            "the global scale is not positive and finite");
  }
  for (const EncodeTarget& target : targets) validate_target(encoding, matrix, target, files);
}

}  // namespace shardsmith

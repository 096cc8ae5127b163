#include "runtime/self_test_packed.h"

#include "quant/decode.h"

namespace shardsmith {

MatrixPtr PackedSample::make(size_t rows, size_t cols, bool reused, std::mt19937& random,
                             std::vector<uint8_t>& memory, FileTable& files) const {
  using Layout = PackedLayout;
  const size_t file = files.files().size();
  Layout layout{
      Layout::Gives::Values,  rows,  cols, code, packing, {file, 0}, cols, block_rows, block_cols, {file, 0},
      Layout::ScaleType::F32, false, 0};
  const size_t blocks = layout.all_blocks().area();
  const ByteGrid grid = layout.code_grid();

  // The scales, the codes and the zeros.
  layout.codes.offset = blocks * sizeof(float);
  const uint64_t zeros = layout.codes.offset + grid.rows * grid.pitch;
  if (is_integer(code)) layout.zeros = {file, zeros};
  layout.zero_packing = Layout::ZeroPacking::Int8;
  memory.resize(zeros + blocks);
  for (uint8_t& byte : memory) {
    byte = random();
    if (code == CodeType::E4m3 && (byte & 0x7f) == 0x7f) --byte;  // Not NaN.
  }
  // All types come out at one size, so that none hides another's error in a grouped product.
  const float largest = code == CodeType::E4m3 ? 448 : code == CodeType::E2m1 ? 6 : 128;
  for (size_t i = 0; i < blocks; ++i)
    store_element(memory.data(), i, DType::F32, (1 + random() % 99) / (99 * largest));

  if (packing == Layout::Packing::Gptq) {
    layout.groups = {file, memory.size()};
    memory.resize(memory.size() + cols * sizeof(uint32_t));
    for (size_t col = 0; col < cols; ++col) {
      const uint32_t group = col / block_cols;
      std::memcpy(&memory[layout.groups->offset + col * sizeof group], &group, sizeof group);
    }
  }

  files.add({"", memory.data(), memory.size(), false});
  const auto derived = decoded_matrix(layout, file + 1, scalar::kernels);
  derived->validate(files.files());
  const Extent all{
      {0, 0, rows, cols}, files.add({"", nullptr, rows * cols * sizeof(float), false, derived}), 0, cols, 1};
  return std::make_shared<Matrix>(scalar::kernels, files, rows, cols, DType::F32, std::vector{all}, reused);
}

}  // namespace shardsmith

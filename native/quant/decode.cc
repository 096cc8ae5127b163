#include "quant/decode.h"

#include "quant/decode_reader.h"

namespace shardsmith {
namespace {

using Gives = PackedLayout::Gives;
using Packing = PackedLayout::Packing;

class DecodedMatrix final : public Derived {
 public:
  DecodedMatrix(const PackedLayout& layout, size_t number, const Kernels& kernels)
      : Derived(layout.rows, layout.cols), layout_(layout), number_(number), kernels_(kernels) {}

  void validate(const std::vector<File>& files) const override { layout_.validate(files); }

  bool lies_across() const override {
    if (layout_.gives == Gives::Scales) return layout_.scales_transposed;
    return layout_.packing == Packing::Gptq || layout_.packing == Packing::Awq;
  }

  void read(FileTable& files, const Box& part, float* to, size_t pitch) const override {
    const PackedReader reader(layout_, number_, kernels_, files);
    if (layout_.gives != Gives::Scales) return decode(reader, part, to, pitch);
    const float* const scales = reader.scales(part);
    for (size_t row = 0; row < part.rows; ++row)
      std::copy_n(scales + row * part.cols, part.cols, to + row * pitch);
  }

 private:
  void decode(const PackedReader& reader, const Box& part, float* to, size_t pitch) const {
    const uint32_t* const groups = reader.groups(part);
    // Under activation order a column may be in any block.
    const Box blocks = layout_.blocks_of(groups ? Box{part.row, 0, part.rows, cols} : part);
    const float *const scales = reader.scales(blocks), *const zeros = reader.zeros(blocks);
    const float* const columns = reader.columns(part);
    const CodeRows codes = reader.codes(part);
    const size_t head = layout_.block_cols - part.col % layout_.block_cols;
    const auto kernel = layout_.gives == Gives::Reach ? kernels_.decoders.reach : kernels_.decoders.widen;
    for (size_t row = 0; row < part.rows; ++row) {
      const size_t block = first_block(blocks, part.row + row);
      kernel({layout_.code, codes.data + row * codes.pitch, codes.first, part.cols, scales + block,
              zeros ? zeros + block : nullptr, head, layout_.block_cols, groups, columns},
             to + row * pitch);
    }
  }

  // Where a row of the matrix starts in a dense array of `blocks`.
  size_t first_block(const Box& blocks, uint64_t row) const {
    return (row / layout_.block_rows - blocks.row) * blocks.cols;
  }

  const PackedLayout layout_;
  const size_t number_;
  const Kernels& kernels_;
};

}  // namespace

std::shared_ptr<const Derived> decoded_matrix(const PackedLayout& layout, size_t number,
                                              const Kernels& kernels) {
  return std::make_shared<DecodedMatrix>(layout, number, kernels);
}

}  // namespace shardsmith

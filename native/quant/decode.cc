#include "quant/decode.h"

#include <atomic>

#include "quant/decode_reader.h"

namespace shardsmith {
namespace {

using Gives = PackedLayout::Gives;
using Packing = PackedLayout::Packing;

// Codes that lie across their file take a read for each column or word of a band, however low it is. So they
// are read for many bands at once: a few megabytes, and less where the bands show that memory is short.
constexpr uint64_t kStripeBytes = 4 << 20, kStripeBands = 64;

// What a thread has read ahead. It lapses with the thread's next read of codes.
struct Stripe {
  uint64_t owner = 0;
  Box box;
  CodeRows codes{};
};

thread_local Stripe stripe;
// Owners are numbered, since a later matrix may have an earlier one's address.
std::atomic<uint64_t> owner_count{0};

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

  bool reads_ahead() const override { return layout_.gives != Gives::Scales && lies_across(); }

  void read_ahead(FileTable& files, const Box& part, const Box& rest) const override {
    if (in_stripe(part)) return;
    const uint64_t fitting = kStripeBytes * 8 / code_bits(layout_.code) / part.area();
    const uint64_t height = part.rows * std::clamp<uint64_t>(fitting, 1, kStripeBands);
    const Box box{part.row, part.col, std::min(height, rest.rows), part.cols};
    stripe = {owner_, box, codes_of(PackedReader(layout_, number_, kernels_, files), box)};
  }

  std::optional<PackedRows> packed_rows(FileTable& files, uint64_t col, uint64_t count) const override {
    const CodeType code = layout_.code;
    const bool plain = layout_.gives == Gives::Values && !layout_.columns &&
                       (is_integer(code) || (!layout_.zeros && layout_.zero == 0));
    const uint64_t blocks = layout_.blocks_of({0, col, 1, count}).cols;
    const bool aligned =
        blocks == 1 || (col % layout_.block_cols == 0 && layout_.block_cols % kBlockUnit == 0);
    if (!plain || !aligned || col * code_bits(code) % 8 != 0 || count > INT32_MAX) return {};
    return groups_are_blocks(files, col, count) ? std::optional(form_of(count, blocks)) : std::nullopt;
  }

  void read_packed(FileTable& files, const Box& part, uint8_t* to) const override {
    const PackedReader reader(layout_, number_, kernels_, files);
    const Box blocks = layout_.blocks_of(part);
    const float *const scales = reader.scales(blocks), *const zeros = reader.zeros(blocks);
    const CodeRows codes = codes_of(reader, part);
    const size_t bits = code_bits(layout_.code), pitch = form_of(part.cols, blocks.cols).pitch;
    const size_t plane = blocks.cols * sizeof(float), offset = codes_offset(layout_.code, blocks.cols);
    for (size_t row = 0; row < part.rows; ++row, to += pitch) {
      const size_t block = first_block(blocks, part.row + row);
      std::memcpy(to, scales + block, plane);
      zeros ? std::memcpy(to + plane, zeros + block, plane) : std::memset(to + plane, 0, offset - plane);
      std::memcpy(to + offset, codes.data + row * codes.pitch + codes.first * bits / 8,
                  blocks_in(part.cols * bits, 8));
    }
  }

 private:
  void decode(const PackedReader& reader, const Box& part, float* to, size_t pitch) const {
    const uint32_t* const groups = reader.groups(part);
    // Under activation order a column may be in any block.
    const Box blocks = layout_.blocks_of(groups ? Box{part.row, 0, part.rows, cols} : part);
    const float *const scales = reader.scales(blocks), *const zeros = reader.zeros(blocks);
    const float* const columns = reader.columns(part);
    const CodeRows codes = codes_of(reader, part);
    const size_t head = layout_.block_cols - part.col % layout_.block_cols;
    const auto kernel = layout_.gives == Gives::Reach ? kernels_.decoders.reach : kernels_.decoders.widen;
    for (size_t row = 0; row < part.rows; ++row) {
      const size_t block = first_block(blocks, part.row + row);
      kernel({layout_.code, codes.data + row * codes.pitch, codes.first, part.cols, scales + block,
              zeros ? zeros + block : nullptr, head, layout_.block_cols, groups, blocks.cols, columns},
             to + row * pitch);
    }
  }

  // GPTQ stores groups even without activation order.
  bool groups_are_blocks(FileTable& files, uint64_t col, uint64_t count) const try {
    return !PackedReader(layout_, number_, kernels_, files).groups({0, col, 1, count});
  } catch (const Failure&) {
    return false;  // Reading the matrix will report it.
  }

  PackedRows form_of(uint64_t count, uint64_t blocks) const {
    const CodeType code = layout_.code;
    const uint32_t block_cols = blocks == 1 ? blocks_in(count, kBlockUnit) * kBlockUnit : layout_.block_cols;
    const uint32_t pitch = codes_offset(code, blocks) + 4 * blocks_in(count * code_bits(code), 32);
    return {code, block_cols, pitch};
  }

  bool in_stripe(const Box& part) const {
    return stripe.owner == owner_ && stripe.box.col == part.col &&
           stripe.box.intersect(part).area() == part.area();
  }

  CodeRows codes_of(const PackedReader& reader, const Box& part) const {
    if (in_stripe(part)) {
      const auto [data, pitch, first] = stripe.codes;
      return {data + (part.row - stripe.box.row) * pitch, pitch, first};
    }
    stripe = {};
    return reader.codes(part);
  }

  // Where a row of the matrix starts in a dense array of `blocks`.
  size_t first_block(const Box& blocks, uint64_t row) const {
    return (row / layout_.block_rows - blocks.row) * blocks.cols;
  }

  const PackedLayout layout_;
  const size_t number_;
  const Kernels& kernels_;
  const uint64_t owner_ = ++owner_count;
};

}  // namespace

std::shared_ptr<const Derived> decoded_matrix(const PackedLayout& layout, size_t number,
                                              const Kernels& kernels) {
  return std::make_shared<DecodedMatrix>(layout, number, kernels);
}

}  // namespace shardsmith

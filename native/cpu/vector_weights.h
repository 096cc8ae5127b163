// The one place where a product's weights become floats.
#pragma once

#include "cpu/compute.h"
#include "quant/decode_vector.h"

namespace shardsmith::ISA {

// Each kind of weights is made for a row and a column to start from. `advance` is called with every span in
// turn, from that column on, and `get` then gives the span's weights in the n-th row from the start.
template <DType Type>
class FloatWeights {
 public:
  FloatWeights(const Product& p, size_t row, size_t /*col*/)
      : pitch_(p.in * size_of(Type)), rows_(p.weights + row * pitch_) {}

  void advance(Span) {}
  Floats get(size_t n, Span span) const { return span.widen<Type>(rows_ + n * pitch_); }

 private:
  size_t pitch_;
  const uint8_t* rows_;
};

// The bits are those of the decoder, so a product is the same as with the matrix dequantized to FP32.
template <CodeType Type>
class PackedWeights {
 public:
  PackedWeights(const Product& p, size_t row, size_t col)
      : pitch_(p.packed.pitch),
        block_cols_(p.packed.block_cols),
        blocks_(blocks_in(p.in, block_cols_)),
        edge_((col / block_cols_ + 1) * block_cols_),
        scales_(p.weights + row * pitch_ + col / block_cols_ * sizeof(float)),
        codes_(p.weights + row * pitch_ + codes_offset(Type, blocks_)) {}

  void advance(Span span) {
    if (span.at < edge_) return;
    edge_ += block_cols_;
    scales_ += sizeof(float);
  }

  Floats get(size_t n, Span span) const {
    const uint8_t* const scale = scales_ + n * pitch_;
    Floats codes = codes_of<Type>(span, codes_ + n * pitch_);
    if constexpr (is_integer(Type)) codes -= load<float>(scale + blocks_ * sizeof(float));
    return codes * load<float>(scale);
  }

 private:
  static_assert(kBlockUnit % kLanes == 0);

  size_t pitch_, block_cols_, blocks_;
  size_t edge_;            // The end of the present block,
  const uint8_t* scales_;  // and its scale in the first row.
  const uint8_t* codes_;
};

}  // namespace shardsmith::ISA

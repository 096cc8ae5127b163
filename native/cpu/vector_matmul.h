// Linear layers. Weights come in their stored type or as codes, and are widened a block or a register at a
// time.
#pragma once

#include "cpu/vector_panel.h"
#include "cpu/vector_weights.h"

namespace shardsmith::ISA {

// A widened block of weights, one panel's stretch and the block's sums stay in the second-level cache
// together. Each block is summed from zero, so shallow blocks also round less.
constexpr size_t kBlockDepth = 256, kBlockTokens = 256;
constexpr size_t kBlockPitch = kBlockDepth + 16;  // Keeps a tile's rows in different cache sets.
static_assert(kBandRows * (kBlockPitch + kBlockTokens) <= kProductScratch && kBandRows % kTileRows == 0);

inline void pack(const float* x, size_t rows, size_t in, float* panel) { pack_rows(x, in, rows, in, panel); }

template <class Weights>
void widen_block(const Product& p, size_t first_out, size_t rows, size_t k, size_t depth, float* block) {
  for (size_t n = 0; n < rows; ++n) {
    Weights weights(p, first_out + n, k);
    float* const to = block + n * kBlockPitch;
    for_spans(k, k + depth, [&weights, to, k](Span span) {
      weights.advance(span);
      store(to + (span.at - k), weights.get(0, span));
    });
  }
}

// Up to kBandRows outputs from `first_out`, for up to kBlockTokens rows from `first_row`.
template <class Weights>
void multiply_block(const Product& p, size_t first_out, size_t first_row, float* scratch) {
  const size_t outs = fewer(kBandRows, p.out - first_out), end_row = fewer(first_row + kBlockTokens, p.rows);
  float* const block = scratch + kBandRows * kBlockTokens;
  const auto sums_of = [&](size_t row) { return scratch + (row - first_row) * kBandRows; };
  const auto height_of = [&](size_t row) { return fewer(kPanelRows, end_row - row); };

  for (size_t k = 0; k < p.in; k += kBlockDepth) {
    const size_t depth = fewer(kBlockDepth, p.in - k);
    widen_block<Weights>(p, first_out, outs, k, depth, block);
    for (size_t row = first_row; row < end_row; row += kPanelRows) {
      const size_t width = whole_vectors(height_of(row));
      multiply_panel({block, kBlockPitch, 1, p.x + row * p.in + k * width, sums_of(row), depth, k > 0}, outs,
                     width);
    }
  }
  for (size_t row = first_row; row < end_row; row += kPanelRows) {
    const size_t height = height_of(row);
    transpose(sums_of(row), whole_vectors(height), p.y + row * p.y_pitch + first_out, p.y_pitch, outs,
              height);
  }
}

// Dot products of `Outs` rows of weights with `Rows` rows of x.
template <class Weights, size_t Outs, size_t Rows>
inline void dot_tile(const Product& p, size_t first_out, size_t first_row) {
  const size_t in = p.in;
  Weights weights(p, first_out, 0);
  const float* const x = p.x + first_row * in;
  Floats sums[Outs][Rows]{};
  for_spans(0, in, [&](Span span) {
    weights.advance(span);
#pragma GCC unroll 4
    for (size_t n = 0; n < Outs; ++n) {
      const Floats widened = weights.get(n, span);
#pragma GCC unroll 2
      for (size_t r = 0; r < Rows; ++r) sums[n][r] += widened * span.get(x + r * in);
    }
  });
  for (size_t r = 0; r < Rows; ++r) {
    for (size_t n = 0; n < Outs; ++n) p.y[(first_row + r) * p.y_pitch + first_out + n] = sum_of(sums[n][r]);
  }
}

template <class Weights, size_t Outs>
void dot_rows(const Product& p, size_t first_out) {
  size_t row = 0;
  for (; row + 2 <= p.rows; row += 2) dot_tile<Weights, Outs, 2>(p, first_out, row);
  if (row < p.rows) dot_tile<Weights, Outs, 1>(p, first_out, row);
}

template <class Weights>
void multiply_typed(const Product& p, float* scratch) {
  if (p.rows <= kFewRows) {
    size_t n = 0;
    for (; n + 4 <= p.out; n += 4) dot_rows<Weights, 4>(p, n);
    for (; n < p.out; ++n) dot_rows<Weights, 1>(p, n);
    return;
  }
  for (size_t row = 0; row < p.rows; row += kBlockTokens) {
    for (size_t n = 0; n < p.out; n += kBandRows) multiply_block<Weights>(p, n, row, scratch);
  }
}

inline void multiply(const Product& p, float* scratch) {
  if (p.type == DType::F32) multiply_typed<FloatWeights<DType::F32>>(p, scratch);
  if (p.type == DType::BF16) multiply_typed<FloatWeights<DType::BF16>>(p, scratch);
  if (p.type == DType::F16) multiply_typed<FloatWeights<DType::F16>>(p, scratch);
  if (p.type == DType::Byte) {
    with_code_type(p.packed.code,
                   [&](auto tag) { multiply_typed<PackedWeights<decltype(tag)::kType>>(p, scratch); });
  }
  if (!p.bias) return;
  for (size_t row = 0; row < p.rows; ++row) {
    float* const y = p.y + row * p.y_pitch;
    for_spans(0, p.out, [&](Span span) { span.set(y, span.get(y) + span.get(p.bias)); });
  }
}

}  // namespace shardsmith::ISA

// The runtime's vector kernels. Each does one thread's share of an operation; cpu/device.cc deals the shares
// out. They take raw memory, because a library template compiled for one instruction set could be linked into
// another.
#pragma once

#include "cpu/low_rank.h"
#include "quant/decode_rows.h"
#include "runtime/ops.h"

namespace shardsmith {

// A band of a linear layer's outputs: y[r][n] = weights[n] . x[r] + bias[n].
struct Product {
  const uint8_t* weights;  // [out, in], in their stored type
  DType type;
  PackedRows packed;  // If the type is Byte.
  const float* bias;  // [out], or null
  const float* x;     // [rows, in]; packed into panels if there are more than kFewRows
  float* y;
  size_t rows, in, out, y_pitch;
};

// With so few rows a product waits for memory, and packing would gain nothing.
constexpr size_t kFewRows = 8;

// The height of band that suits the caches. Every register tile divides an eighth of it.
constexpr size_t kBandRows = 96;

// The floats of working memory that `multiply` needs, and `attend` for its head sizes.
constexpr size_t kProductScratch = 52 << 10;
static constexpr size_t attention_scratch(size_t head_dim, size_t value_dim) {
  return 64 * (head_dim + value_dim + 128);
}

struct Compute {
  // A panel is up to `panel_rows` rows of x, transposed, and padded with zeros to a multiple of `lanes`.
  size_t lanes, panel_rows;
  void (*pack)(const float* x, size_t rows, size_t in, float* panel);
  void (*multiply)(const Product& product, float* scratch);

  // One head of up to `panel_rows` queries.
  void (*attend)(const Attend& op, size_t head, size_t first_row, size_t rows, float* scratch);

  // These take rows, or elements, from `begin` to `end`.
  void (*normalize)(const Normalize& op, size_t begin, size_t end);
  void (*activate)(const Activate& op, size_t begin, size_t end);
  void (*scale)(const Scale& op, size_t begin, size_t end);
  void (*add)(const Add& op, size_t begin, size_t end);
  void (*round_input)(const RoundInput& op, size_t begin, size_t end);
  void (*rotate)(const Rotate& op, size_t begin, size_t end);
  void (*route)(const Route& op, size_t begin, size_t end);
  void (*combine)(const Combine& op, size_t begin, size_t end);

  void (*add_low_rank)(const LowRank& op);
};

}  // namespace shardsmith

// Attention with an online softmax. Each lane is a query, so its peak and its sum never cross lanes.
#pragma once

#include "cpu/compute.h"
#include "cpu/vector_panel.h"

namespace shardsmith::ISA {

constexpr size_t kKeyBlock = 128;
static_assert(kPanelRows * (2 + kKeyBlock) <= attention_scratch(1, 1));

// The softmax so far of one vector of queries.
struct OnlineSoftmax {
  Words begin{}, end{}, own{};
  Floats peak = splat(-0x1p127f);  // Finite, so that a block without a visible key changes nothing.
  Floats total{};

  void start_with(float sink) {
    peak = larger(peak, splat(sink));
    total = exp(sink - peak);
  }

  // Turns scores, `pitch` apart, into shares of the new peak. Returns the factor that brings older sums to
  // it.
  Floats absorb(float* scores, size_t pitch, uint32_t first_key, size_t keys, float scale) {
    Floats new_peak = peak;
    for (uint32_t i = 0; i < keys; ++i) {
      const Ints visible = (first_key + i >= begin) & (first_key + i < end);
      const Floats score = select(visible, load<Floats>(scores + i * pitch) * scale, splat(-kInfinity));
      store(scores + i * pitch, score);
      new_peak = larger(new_peak, score);
    }
    Floats sum{};
    for (size_t i = 0; i < keys; ++i) {
      const Floats share = exp(load<Floats>(scores + i * pitch) - new_peak);
      store(scores + i * pitch, share);
      sum += share;
    }
    const Floats correction = exp(peak - new_peak);
    peak = new_peak;
    total = total * correction + sum;
    return correction;
  }
};

// Scales the scores of one vector of queries, `pitch` apart, and adds their bias.
inline void add_bias(const Attend& op, size_t head, Words own, float* scores, size_t pitch,
                     uint32_t first_key, size_t keys) {
  const int32_t reach = op.bias.reach;
  const float* const centre = op.bias.values + reach * op.heads + head;
  for (uint32_t i = 0; i < keys; ++i) {
    const Ints distance = (Ints)(first_key + i - own), below = distance<-reach, above = distance> reach;
    const Ints at =
        ((distance & ~(below | above)) | (-reach & below) | (reach & above)) * static_cast<int32_t>(op.heads);
    Floats bias{};
    for (size_t lane = 0; lane < kLanes; ++lane) bias[lane] = centre[at[lane]];
    store(scores + i * pitch, load<Floats>(scores + i * pitch) * op.scale + bias);
  }
}

inline void scale_column(float* column, size_t pitch, size_t count, Floats factor) {
  for (size_t i = 0; i < count; ++i) store(column + i * pitch, load<Floats>(column + i * pitch) * factor);
}

inline void attend(const Attend& op, size_t head, size_t first_row, size_t rows, float* scratch) {
  const size_t dim = op.head_dim, value_dim = op.value_dim, width = whole_vectors(rows);
  const size_t first_head = first_row * op.heads + head, kv_head = head / (op.heads / op.kv_heads);
  float* const queries = scratch;                  // [dim, width]
  float* const sums = queries + dim * width;       // [value_dim, width]
  float* const scores = sums + value_dim * width;  // [keys, width]

  OnlineSoftmax softmaxes[kTileVectors];
  if (op.sinks) {
    for (OnlineSoftmax& softmax : softmaxes) softmax.start_with(op.sinks[head]);
  }
  KeyRange all = op.ranges[first_row];
  for (size_t lane = 0; lane < width; ++lane) {
    const size_t row = first_row + fewer(lane, rows - 1);
    const KeyRange range = op.ranges[row];
    if (op.bias.values) softmaxes[lane / kLanes].own[lane % kLanes] = op.bias.own[row];
    softmaxes[lane / kLanes].begin[lane % kLanes] = range.begin;
    softmaxes[lane / kLanes].end[lane % kLanes] = range.end;
    all = {range.begin < all.begin ? range.begin : all.begin, range.end > all.end ? range.end : all.end};
  }
  pack_rows(op.q + first_head * dim, op.heads * dim, rows, dim, queries);
  std::memset(sums, 0, value_dim * width * sizeof(float));

  for (size_t key = all.begin; key < all.end; key += kKeyBlock) {
    const size_t keys = fewer(kKeyBlock, all.end - key), at = key * op.kv_heads + kv_head;
    multiply_panel({op.k + at * dim, op.kv_heads * dim, 1, queries, scores, dim, false}, keys, width);
    for (size_t lane = 0; lane < width; lane += kLanes) {
      OnlineSoftmax& softmax = softmaxes[lane / kLanes];
      if (op.bias.values) add_bias(op, head, softmax.own, scores + lane, width, key, keys);
      const Floats correction =
          softmax.absorb(scores + lane, width, key, keys, op.bias.values ? 1 : op.scale);
      scale_column(sums + lane, width, value_dim, correction);
    }
    multiply_panel({op.v + at * value_dim, 1, op.kv_heads * value_dim, scores, sums, keys, true}, value_dim,
                   width);
  }
  for (size_t lane = 0; lane < width; lane += kLanes) {
    scale_column(sums + lane, width, value_dim, 1.0f / softmaxes[lane / kLanes].total);
  }
  transpose(sums, width, op.y + first_head * value_dim, op.heads * value_dim, value_dim, rows);
}

}  // namespace shardsmith::ISA

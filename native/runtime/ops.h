// The operations on activations, as every device takes them.
// Pointers are to the device's memory. Arrays are dense, row-major and FP32, and no size is zero.
// An output never overlaps an input. This header is plain data, so vector and CUDA code can include it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace shardsmith {

// y = (x - mean) / sqrt(variance + epsilon) * weight + bias, along each row. RMSNorm takes the mean as zero.
struct Normalize {
  const float* x;
  const float* weight;  // [width]
  const float* bias;    // [width], or null
  float* y;
  size_t rows, width;
  float epsilon;
  bool centred;
};

// The numbers are shared with src/addon/session.ts.
enum class Activation { Silu = 0, Gelu = 1, GeluTanh = 2 };
constexpr int kActivationCount = 3;

// y = activation(x) * factor
struct Activate {
  const float* x;
  const float* factor;  // Null in an MLP without a gate.
  float* y;
  size_t count;
  Activation activation;
};

struct Add {
  const float* a;
  const float* b;
  float* y;
  size_t count;
};

// The numbers are shared with src/addon/steps.ts.
enum class RoundedCode { E4m3 = 0, Int8 = 1, E2m1 = 2 };
constexpr int kRoundedCodeCount = 3;
constexpr size_t kNvfp4Run = 16;

// y = code(x / s) * s in FP32, where the code is the nearest, the even one on a tie. A NaN stays one.
// s is `scale`, except with E2M1, which is NVFP4: there each run along a row has s = E4M3(b) * scale, with
// b = amax / (6 * scale), but 1 for 0, and at least 2^-9.
struct RoundInput {
  const float* x;
  float* y;
  size_t rows, width;
  RoundedCode code;
  float scale;
};

// RoPE. In each head, with h = head_dim / 2 and i < h:
//   y[i] = x[i] * cos[i] - x[i + h] * sin[i],  y[i + h] = x[i + h] * cos[i] + x[i] * sin[i]
struct Rotate {
  const float* x;      // [rows, heads, head_dim]
  const float* table;  // [rows, head_dim]: a row's cosines, then its sines
  float* y;
  size_t rows, heads, head_dim;
};

// The rows of K and V that one query sees. It is never empty. Causality, windows, batches and caches are all
// this.
struct KeyRange {
  uint32_t begin, end;
};

// y = softmax(scale * q . k) v. Query head h uses KV head h / (heads / kv_heads).
struct Attend {
  const float* q;          // [rows, heads, head_dim]
  const float* k;          // [keys, kv_heads, head_dim]. Rows outside every range may be uninitialised.
  const float* v;          // Like k.
  const KeyRange* ranges;  // [rows]
  float* y;                // Like q.
  size_t rows, heads, kv_heads, head_dim;
  float scale;
};

// Pitches are in elements.
struct Copy {
  const float* from;
  float* to;
  size_t rows, cols, from_pitch, to_pitch;
};

// y[i] = x[indices[i]]
struct Gather {
  const float* x;
  const uint32_t* indices;  // [rows]
  float* y;
  size_t rows, width;
};

// Chooses each row's `top_k` largest logits, largest first and the lower index on a tie, and weighs them by
// the softmax over all experts. Even among NaNs, the choices are distinct experts.
struct Route {
  const float* logits;  // [rows, experts]
  uint32_t* choices;    // [rows, top_k]
  float* weights;       // [rows, top_k]
  size_t rows, experts, top_k;
  bool renormalize;  // The softmax is over the chosen experts alone.
  bool given;        // `choices` is an input, and only the weights are computed.
};

// y[i] = sum over j of weights[i][j] * x[slots[i][j]]
struct Combine {
  const float* x;
  const uint32_t* slots;  // [rows, top_k]
  const float* weights;   // [rows, top_k]
  float* y;
  size_t rows, top_k, width;
};

}  // namespace shardsmith

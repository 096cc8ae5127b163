// The operations on activations, as every device takes them.
// Pointers are to the device's memory. Arrays are dense, row-major and FP32, and no size is zero.
// An output never overlaps an input. This header is plain data, so vector and CUDA code can include it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace shardsmith {

// y = (x - mean) / sqrt(variance + epsilon) * (weight + weight_offset) + bias, along each row. RMSNorm takes
// the mean as zero.
struct Normalize {
  const float* x;
  const float* weight;  // [width]
  const float* bias;    // [width], or null
  float* y;
  size_t rows, width;
  float epsilon;
  bool centred;
  float weight_offset = 0;
};

// The numbers are shared with src/addon/steps.ts.
enum class Activation { Silu = 0, Gelu = 1, GeluTanh = 2, QuickGelu = 3, Relu = 4 };
constexpr int kActivationCount = 5;
constexpr float kQuickGeluSlope = 1.702f;  // It is x * sigmoid(slope * x).

constexpr float kNoLimit = __builtin_huge_valf();

// y = activation(min(x, limit)) * (clamp(factor, -limit, limit) + offset). A NaN stays one.
struct Activate {
  const float* x;
  const float* factor;  // Null in an MLP without a gate.
  float* y;
  size_t count;
  Activation activation;
  float limit = kNoLimit, offset = 0;
};

// y = x * factor * sigmoid(score)
struct Scale {
  const float* x;
  const float* scores;  // [rows], or null for no sigmoid
  float* y;
  size_t rows, width;
  float factor;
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

// A bias on the scores that depends on how far a key lies behind or ahead of the query's own.
struct DistanceBias {
  const float* values = nullptr;  // [2 * reach + 1, heads], from -reach up. Null for no bias.
  const uint32_t* own = nullptr;  // [rows]: the row of each query's own key
  int32_t reach = 0;              // A greater distance counts as this one.
};

// y = softmax(scale * q . k + bias) v. Query head h uses KV head h / (heads / kv_heads).
struct Attend {
  const float* q;          // [rows, heads, head_dim]
  const float* k;          // [keys, kv_heads, head_dim]. Rows outside every range may be uninitialised.
  const float* v;          // [keys, kv_heads, value_dim]. Likewise.
  const KeyRange* ranges;  // [rows]
  float* y;                // [rows, heads, value_dim]
  size_t rows, heads, kv_heads, head_dim, value_dim;
  float scale;
  const float* sinks =
      nullptr;  // [heads], or null: one more logit in each softmax, unscaled and without a value
  DistanceBias bias{};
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

// Experts lie in `count` equal, contiguous groups. A group is rated by the sum of its `rated_by` highest
// ranks, and only the experts of the best `open` groups may be chosen.
struct ExpertGroups {
  size_t count = 1, open = 1, rated_by = 1;
};

// Keeps a sum of scores that all vanish from being a divisor of zero.
constexpr float kScoreSumEpsilon = 1e-20f;

// An expert's score is the softmax or the sigmoid of its logit, and its rank is score + bias in FP32. Each
// row chooses its `top_k` highest ranks, highest first and the lower index on a tie. Even among NaNs, the
// choices are distinct experts of open groups. Their weights are their scores times `scale`.
struct Route {
  const float* logits;  // [rows, experts]
  uint32_t* choices;    // [rows, top_k]
  float* weights;       // [rows, top_k]
  size_t rows, experts, top_k;
  bool renormalize;  // The chosen scores are divided by their sum.
  bool given;        // `choices` is an input, and only the weights are computed.
  float scale = 1;
  bool sigmoid = false;
  const float* bias = nullptr;  // [experts], or null
  ExpertGroups groups{};
  // [rows, 2, experts] of working memory. It is null for a plain softmax, without bias or groups. That ranks
  // by the logits and renormalizes as a softmax of the chosen ones, so scores that underflow do no harm.
  float* work = nullptr;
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

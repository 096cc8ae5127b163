#include "cpu/reference.h"

#include <cmath>
#include <numeric>

#include "cpu/host_device.h"

namespace shardsmith {
namespace {

double dot(const float* a, const float* b, size_t count) {
  double sum = 0;
  for (size_t i = 0; i < count; ++i) sum += double{a[i]} * b[i];
  return sum;
}

std::vector<double> softmax(std::vector<double> values) {
  const double peak = *std::max_element(values.begin(), values.end());
  for (double& value : values) value = std::exp(value - peak);
  const double total = std::accumulate(values.begin(), values.end(), 0.0);
  for (double& value : values) value /= total;
  return values;
}

double sigmoid(double x) { return 1 / (1 + std::exp(-x)); }

double activate(Activation activation, double x) {
  if (activation == Activation::Relu) return x < 0 ? 0 : x;
  if (activation == Activation::QuickGelu) return x * sigmoid(kQuickGeluSlope * x);
  if (activation == Activation::Silu) return x * sigmoid(x);
  if (activation == Activation::Gelu) return 0.5 * x * (1 + std::erf(x / std::sqrt(2.0)));
  return 0.5 * x * (1 + std::tanh(std::sqrt(2 / M_PI) * (x + 0.044715 * x * x * x)));
}

double distance_bias(const Attend& op, size_t row, size_t head, size_t key) {
  const auto& [values, own, reach] = op.bias;
  if (!values) return 0;
  return values[(std::clamp<int64_t>(static_cast<int64_t>(key) - own[row], -reach, reach) + reach) *
                    op.heads +
                head];
}

// Of a float format with `digits` significant bits, whose smallest gap is 2^`lowest`.
float nearest_code(float x, float largest, int digits, int lowest) {
  x = std::clamp(x, -largest, largest);
  int exponent = 0;
  std::frexp(x, &exponent);
  const float gap = std::ldexp(1.0f, std::max(exponent - digits, lowest));
  return std::nearbyint(x / gap) * gap;
}

float nearest(RoundedCode code, float x) {
  if (code == RoundedCode::Int8) return std::nearbyint(std::clamp(x, -128.0f, 127.0f));
  return code == RoundedCode::E4m3 ? nearest_code(x, 448, 4, -9) : nearest_code(x, 6, 2, -1);
}

float nvfp4_scale(const float* x, size_t count, float global) {
  float peak = 0;
  for (size_t i = 0; i < count; ++i) peak = std::fmax(peak, std::fabs(x[i]));
  const float wanted = peak / (6 * global);
  return nearest(RoundedCode::E4m3, wanted == 0 ? 1 : std::max(wanted, 0x1p-9f)) * global;
}

// The indices from the highest value down. A NaN counts as minus infinity.
std::vector<uint32_t> descending(const float* values, size_t count) {
  std::vector<uint32_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  const auto rank = [&](uint32_t i) { return std::isnan(values[i]) ? -INFINITY : values[i]; };
  std::stable_sort(order.begin(), order.end(), [&](uint32_t a, uint32_t b) { return rank(a) > rank(b); });
  return order;
}

void choose(const Route& op, const float* ranks, uint32_t* choices) {
  const size_t size = op.experts / op.groups.count;
  std::vector<float> ratings(op.groups.count);
  for (size_t group = 0; group < ratings.size(); ++group) {
    const std::vector<uint32_t> members = descending(ranks + group * size, size);
    for (size_t i = 0; i < op.groups.rated_by; ++i) ratings[group] += ranks[group * size + members[i]];
  }
  const std::vector<uint32_t> groups = descending(ratings.data(), ratings.size());
  std::vector<bool> open(groups.size());
  for (size_t i = 0; i < op.groups.open; ++i) open[groups[i]] = true;
  std::vector<uint32_t> order = descending(ranks, op.experts);
  std::stable_partition(order.begin(), order.end(), [&](uint32_t expert) { return open[expert / size]; });
  std::copy_n(order.begin(), op.top_k, choices);
}

void route(const Route& op, const float* logits, uint32_t* choices, float* weights) {
  const bool plain = !op.work;
  std::vector<double> scores = softmax({logits, logits + op.experts});
  if (op.sigmoid) std::transform(logits, logits + op.experts, scores.begin(), sigmoid);
  std::vector<float> ranks(scores.begin(), scores.end());
  for (size_t e = 0; op.bias && e < op.experts; ++e) ranks[e] += op.bias[e];
  if (!op.given) choose(op, plain ? logits : ranks.data(), choices);

  std::vector<double> chosen;
  for (size_t j = 0; j < op.top_k; ++j)
    chosen.push_back(plain && op.renormalize ? logits[choices[j]] : scores[choices[j]]);
  if (plain && op.renormalize) chosen = softmax(chosen);
  const double total =
      op.renormalize ? std::accumulate(chosen.begin(), chosen.end(), double{kScoreSumEpsilon}) : 1;
  for (size_t j = 0; j < op.top_k; ++j) weights[j] = chosen[j] / total * op.scale;
}

class ReferenceDevice final : public HostDevice {
 public:
  std::string name() const override { return "scalar"; }

  void run(const Multiply& op) override {
    std::vector<float> weights(op.in);
    for (const Group& group : op.groups) {
      for (size_t n = 0; n < op.out; ++n) {
        group.matrix->read_widened(group.matrix->band(n, 1), weights.data());
        for (size_t r = group.first_row; r < group.first_row + group.rows; ++r) {
          op.y[r * op.out + n] =
              dot(op.x + r * op.in, weights.data(), op.in) + (group.bias ? group.bias[n] : 0);
        }
      }
    }
  }

  void run(const Normalize& op) override {
    for (size_t r = 0; r < op.rows; ++r) {
      const float* x = op.x + r * op.width;
      const double mean = op.centred ? std::accumulate(x, x + op.width, 0.0) / op.width : 0;
      double variance = 0;
      for (size_t i = 0; i < op.width; ++i) variance += (x[i] - mean) * (x[i] - mean) / op.width;
      for (size_t i = 0; i < op.width; ++i) {
        op.y[r * op.width + i] =
            (x[i] - mean) / std::sqrt(variance + op.epsilon) * (op.weight[i] + op.weight_offset) +
            (op.bias ? op.bias[i] : 0);
      }
    }
  }

  void run(const Activate& op) override {
    for (size_t i = 0; i < op.count; ++i) {
      const double factor = op.factor ? double{std::clamp(op.factor[i], -op.limit, op.limit)} + op.offset : 1;
      op.y[i] = activate(op.activation, std::min(op.x[i], op.limit)) * factor;
    }
  }

  void run(const Scale& op) override {
    for (size_t i = 0; i < op.rows * op.width; ++i) {
      op.y[i] = double{op.x[i]} * op.factor * (op.scores ? sigmoid(op.scores[i / op.width]) : 1);
    }
  }

  void run(const Add& op) override {
    for (size_t i = 0; i < op.count; ++i) op.y[i] = op.a[i] + op.b[i];
  }

  // In FP32, since the rounding of a quotient decides between two codes.
  void run(const RoundInput& op) override {
    float scale = op.scale;
    for (size_t i = 0; i < op.rows * op.width; ++i) {
      if (const size_t col = i % op.width; op.code == RoundedCode::E2m1 && col % kNvfp4Run == 0) {
        scale = nvfp4_scale(op.x + i, std::min(kNvfp4Run, op.width - col), op.scale);
      }
      op.y[i] = nearest(op.code, op.x[i] / scale) * scale;
    }
  }

  void run(const Rotate& op) override {
    const size_t half = op.head_dim / 2;
    for (size_t head = 0; head < op.rows * op.heads; ++head) {
      const float* table = op.table + head / op.heads * op.head_dim;
      for (size_t i = 0, at = head * op.head_dim; i < half; ++i, ++at) {
        const double cos = table[i], sin = table[half + i];
        op.y[at] = op.x[at] * cos - op.x[at + half] * sin;
        op.y[at + half] = op.x[at + half] * cos + op.x[at] * sin;
      }
    }
  }

  void run(const Attend& op) override {
    for (size_t head = 0; head < op.rows * op.heads; ++head) {
      const KeyRange range = op.ranges[head / op.heads];
      const size_t kv_head = head % op.heads / (op.heads / op.kv_heads);
      const auto of_key = [&](size_t key) { return key * op.kv_heads + kv_head; };
      std::vector<double> scores;
      for (size_t key = range.begin; key < range.end; ++key) {
        scores.push_back(op.scale *
                             dot(op.q + head * op.head_dim, op.k + of_key(key) * op.head_dim, op.head_dim) +
                         distance_bias(op, head / op.heads, head % op.heads, key));
      }
      if (op.sinks) scores.push_back(op.sinks[head % op.heads]);
      const std::vector<double> shares = softmax(scores);
      for (size_t d = 0; d < op.value_dim; ++d) {
        double sum = 0;
        for (size_t key = range.begin; key < range.end; ++key) {
          sum += shares[key - range.begin] * op.v[of_key(key) * op.value_dim + d];
        }
        op.y[head * op.value_dim + d] = sum;
      }
    }
  }

  void run(const Copy& op) override {
    for (size_t r = 0; r < op.rows; ++r) {
      for (size_t c = 0; c < op.cols; ++c) op.to[r * op.to_pitch + c] = op.from[r * op.from_pitch + c];
    }
  }

  void run(const Gather& op) override {
    for (size_t i = 0; i < op.rows * op.width; ++i) {
      op.y[i] = op.x[op.indices[i / op.width] * op.width + i % op.width];
    }
  }

  void run(const Route& op) override {
    for (size_t r = 0; r < op.rows; ++r) {
      route(op, op.logits + r * op.experts, op.choices + r * op.top_k, op.weights + r * op.top_k);
    }
  }

  void run(const Combine& op) override {
    for (size_t r = 0; r < op.rows; ++r) {
      for (size_t c = 0; c < op.width; ++c) {
        double sum = 0;
        for (size_t j = r * op.top_k; j < (r + 1) * op.top_k; ++j) {
          sum += double{op.weights[j]} * op.x[op.slots[j] * op.width + c];
        }
        op.y[r * op.width + c] = sum;
      }
    }
  }
};

}  // namespace

std::unique_ptr<Device> open_reference_device() { return std::make_unique<ReferenceDevice>(); }

}  // namespace shardsmith

// The runtime's vector kernels. CMake compiles this file once for each instruction set.
#include "cpu/vector_attention.h"
#include "cpu/vector_low_rank.h"
#include "cpu/vector_matmul.h"
#include "cpu/vector_rounding.h"
#include "cpu/vector_route.h"

namespace shardsmith::ISA {
namespace {

void normalize(const Normalize& op, size_t begin, size_t end) {
  for (size_t row = begin; row < end; ++row) {
    const float* const x = op.x + row * op.width;
    Floats sums{}, squares{};
    if (op.centred) for_spans(0, op.width, [&](Span span) { sums += span.get(x); });
    const float mean = sum_of(sums) / op.width;
    for_spans(0, op.width, [&](Span span) {
      const Floats deviation = span.get(x, mean) - mean;
      squares += deviation * deviation;
    });
    const float scale = 1 / __builtin_sqrtf(sum_of(squares) / op.width + op.epsilon);
    for_spans(0, op.width, [&](Span span) {
      const Floats scaled = (span.get(x) - mean) * scale * (span.get(op.weight) + op.weight_offset);
      span.set(op.y + row * op.width, op.bias ? scaled + span.get(op.bias) : scaled);
    });
  }
}

// Each smooth activation is x times a function that rises from 0 to 1.
Floats opening(Activation activation, Floats x) {
  if (activation == Activation::Gelu) return normal_cdf(x);
  if (activation == Activation::QuickGelu) return sigmoid(kQuickGeluSlope * x);
  // (1 + tanh(u)) / 2 is sigmoid(2u), and the constant is 2 sqrt(2 / pi).
  return sigmoid(activation == Activation::Silu ? x : 1.59576912f * (x + 0.044715f * x * x * x));
}

void activate(const Activate& op, size_t begin, size_t end) {
  for_spans(begin, end, [op](Span span) {
    const Floats x = at_most(span.get(op.x), op.limit);
    const Floats y = op.activation == Activation::Relu ? at_least(x, 0) : x * opening(op.activation, x);
    if (!op.factor) return span.set(op.y, y);
    span.set(op.y, y * (at_least(at_most(span.get(op.factor), op.limit), -op.limit) + op.offset));
  });
}

void scale(const Scale& op, size_t begin, size_t end) {
  for (size_t row = begin / op.width; begin < end; begin = ++row * op.width) {
    const Floats factor = op.scores ? op.factor * sigmoid(splat(op.scores[row])) : splat(op.factor);
    for_spans(begin, fewer(end, (row + 1) * op.width),
              [=](Span span) { span.set(op.y, span.get(op.x) * factor); });
  }
}

void add(const Add& op, size_t begin, size_t end) {
  for_spans(begin, end, [op](Span span) { span.set(op.y, span.get(op.a) + span.get(op.b)); });
}

void rotate(const Rotate& op, size_t begin, size_t end) {
  const size_t half = op.head_dim / 2;
  for (size_t head = begin * op.heads; head < end * op.heads; ++head) {
    const float* const table = op.table + head / op.heads * op.head_dim;
    const float* const x = op.x + head * op.head_dim;
    float* const y = op.y + head * op.head_dim;
    for_spans(0, half, [=](Span span) {
      const Floats cos = span.get(table), sin = span.get(table + half), low = span.get(x),
                   high = span.get(x + half);
      span.set(y, low * cos - high * sin);
      span.set(y + half, high * cos + low * sin);
    });
  }
}

void combine(const Combine& op, size_t begin, size_t end) {
  for (size_t row = begin; row < end; ++row) {
    for_spans(0, op.width, [&](Span span) {
      Floats sum{};
      for (size_t j = row * op.top_k; j < (row + 1) * op.top_k; ++j) {
        sum += op.weights[j] * span.get(op.x + op.slots[j] * op.width);
      }
      span.set(op.y + row * op.width, sum);
    });
  }
}

}  // namespace

extern const Compute compute;
const Compute compute{kLanes, kPanelRows, pack,        multiply, attend, normalize, activate,
                      scale,  add,        round_input, rotate,   route,  combine,   add_low_rank};

}  // namespace shardsmith::ISA

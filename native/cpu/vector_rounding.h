// Rounds activations to a layer's input codes.
#pragma once

#include "cpu/vector_math.h"
#include "runtime/ops.h"

namespace shardsmith::ISA {

inline Floats clamped(Floats x, float low, float high) {
  return select(x < low, splat(low), select(x > high, splat(high), x));
}

// Floats beside 1.5 * 2^23 * gap are `gap` apart, so adding that rounds to a multiple, with ties to even.
inline Floats nearest_multiple(Floats x, Floats gap) {
  const Floats rounder = gap * 0x1.8p23f;
  return (x + rounder) - rounder;
}

// `unit` is the gap between the codes just above 1.
inline Floats nearest_code(Floats x, float largest, float smallest_normal, float unit) {
  x = clamped(x, -largest, largest);
  return nearest_multiple(x, unit * larger(splat(smallest_normal), (Floats)((Words)x & kInfinityBits)));
}

inline Floats nearest_e4m3(Floats x) { return nearest_code(x, 448, 0x1p-6f, 0x1p-3f); }

inline void round_nvfp4(const RoundInput& op, size_t begin, size_t end) {
  Floats peaks{};
  for_spans(begin, end, [&](Span span) { peaks = larger(peaks, magnitude(span.get(op.x))); });
  const float wanted = largest_of(peaks) / (6 * op.scale);
  const Floats scale = nearest_e4m3(clamped(splat(wanted == 0 ? 1 : wanted), 0x1p-9f, 448)) * op.scale;
  for_spans(begin, end,
            [&](Span span) { span.set(op.y, nearest_code(span.get(op.x) / scale, 6, 1, 0.5f) * scale); });
}

inline void round_input(const RoundInput& op, size_t begin, size_t end) {
  if (op.code == RoundedCode::E2m1) {
    for (size_t row = begin * op.width; row < end * op.width; row += op.width) {
      for (size_t at = 0; at < op.width; at += kNvfp4Run) {
        round_nvfp4(op, row + at, row + fewer(at + kNvfp4Run, op.width));
      }
    }
    return;
  }
  for_spans(begin * op.width, end * op.width, [op](Span span) {
    const Floats x = span.get(op.x) / op.scale;
    const Floats code =
        op.code == RoundedCode::E4m3 ? nearest_e4m3(x) : nearest_multiple(clamped(x, -128, 127), splat(1));
    span.set(op.y, code * op.scale);
  });
}

}  // namespace shardsmith::ISA

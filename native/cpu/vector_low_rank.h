// The vector form of cpu/low_rank.h.
#pragma once

#include "cpu/low_rank.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {

// Spelled out, because whether a compiler fuses `x * y + z` depends on its tuning.
inline Floats fused_add(float x, Floats y, Floats z) {
#if defined(__AVX512F__)
  return (Floats)_mm512_fmadd_ps(_mm512_set1_ps(x), (__m512)y, (__m512)z);
#elif defined(__AVX2__)
  return (Floats)_mm256_fmadd_ps(_mm256_set1_ps(x), (__m256)y, (__m256)z);
#else
  return (Floats)vfmaq_f32((float32x4_t)z, vdupq_n_f32(x), (float32x4_t)y);
#endif
}

template <size_t Rows>
void add_low_rank_rows(const LowRank& op, size_t row) {
  const float* const b = op.b + row * op.rank;
  for_spans(0, op.cols, [op, b, row](Span span) {
    Floats sums[Rows]{};
    for (size_t k = 0; k < op.rank; ++k) {
      const Floats a = span.get(op.a + k * op.cols);
#pragma GCC unroll 8
      for (size_t r = 0; r < Rows; ++r) sums[r] = fused_add(b[r * op.rank + k], a, sums[r]);
    }
#pragma GCC unroll 8
    for (size_t r = 0; r < Rows; ++r) {
      float* const y = op.y + (row + r) * op.y_pitch;
      span.set(y, fused_add(op.scale, sums[r], span.get(y)));
    }
  });
}

inline void add_low_rank(const LowRank& op) {
  size_t row = 0;
  for (; row + 8 <= op.rows; row += 8) add_low_rank_rows<8>(op, row);
  for (; row < op.rows; ++row) add_low_rank_rows<1>(op, row);
}

}  // namespace shardsmith::ISA

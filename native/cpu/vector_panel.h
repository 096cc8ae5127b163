// The register tile that products and attention are built on.
//
// Tokens lie across the lanes of a vector, and the other operand is broadcast one element at a time. So it is
// the activations that are transposed, once, while weights, keys and values are used in the order in which
// they lie.
#pragma once

#include "cpu/kernels.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {

extern const Kernels kernels;

// 6 x 4 sums fill 24 of 32 registers, and 6 x 2 fill 12 of AVX2's 16.
constexpr size_t kTileRows = 6, kTileVectors = kLanes == 8 ? 2 : 4;
constexpr size_t kPanelRows = kTileVectors * kLanes;

// sums[i][lane] (+)= sum over k of a[i * a_row_step + k * a_depth_step] * panel[k][lane]
struct PanelProduct {
  const float* a;
  size_t a_row_step, a_depth_step;
  const float* panel;  // [depth, width]
  float* sums;         // [rows of a, width]
  size_t depth;
  bool accumulate;
};

template <size_t Rows, size_t Vectors>
inline void multiply_tile(const PanelProduct& p, size_t first_row) {
  constexpr size_t kWidth = Vectors * kLanes;
  const size_t row_step = p.a_row_step, depth_step = p.a_depth_step;
  const float* a = p.a + first_row * row_step;
  const float* const end = p.panel + p.depth * kWidth;
  Floats sums[Rows][Vectors]{};
  for (const float* panel = p.panel; panel < end; panel += kWidth, a += depth_step) {
    Floats tokens[Vectors];
#pragma GCC unroll 4
    for (size_t v = 0; v < Vectors; ++v) tokens[v] = load<Floats>(panel + v * kLanes);
#pragma GCC unroll 6
    for (size_t i = 0; i < Rows; ++i) {
      const Floats element = splat(a[i * row_step]);
#pragma GCC unroll 4
      for (size_t v = 0; v < Vectors; ++v) sums[i][v] += element * tokens[v];
    }
  }
  float* const out = p.sums + first_row * kWidth;
  const bool accumulate = p.accumulate;
#pragma GCC unroll 6
  for (size_t i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (size_t v = 0; v < Vectors; ++v) {
      float* const to = out + i * kWidth + v * kLanes;
      store(to, accumulate ? load<Floats>(to) + sums[i][v] : sums[i][v]);
    }
  }
}

// `width` is a multiple of kLanes, up to kPanelRows.
template <size_t Vectors = kTileVectors>
void multiply_panel(const PanelProduct& p, size_t rows, size_t width) {
  if constexpr (Vectors > 1) {
    if (width < Vectors * kLanes) return multiply_panel<Vectors - 1>(p, rows, width);
  }
  size_t row = 0;
  for (; row + kTileRows <= rows; row += kTileRows) multiply_tile<kTileRows, Vectors>(p, row);
  for (; row + 2 <= rows; row += 2) multiply_tile<2, Vectors>(p, row);
  if (row < rows) multiply_tile<1, Vectors>(p, row);
}

// Pitches are in elements.
inline void transpose(const float* from, size_t from_pitch, float* to, size_t to_pitch, size_t rows,
                      size_t cols) {
  kernels.transpose(reinterpret_cast<const uint8_t*>(from), from_pitch * sizeof(float),
                    reinterpret_cast<uint8_t*>(to), to_pitch * sizeof(float), rows, cols, sizeof(float));
}

inline void pack_rows(const float* x, size_t pitch, size_t rows, size_t depth, float* panel) {
  const size_t width = whole_vectors(rows);
  if (width > rows) std::memset(panel, 0, depth * width * sizeof(float));
  transpose(x, pitch, panel, width, rows, depth);
}

}  // namespace shardsmith::ISA

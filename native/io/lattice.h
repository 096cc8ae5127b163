// The elements of a derived matrix that an extent picks: all of a box, or every few rows or columns of it.
#pragma once

#include "io/derived.h"

namespace shardsmith {

struct Lattice {
  uint64_t row, col, rows, cols, row_step, col_step;
  bool turned;  // The extent's rows are the matrix's columns.

  bool is_solid() const { return row_step == 1 && col_step == 1; }

  // The box that `count` of its rows span, from row `first` on.
  Box bounds(uint64_t first, uint64_t count) const {
    return {row + first * row_step, col, (count - 1) * row_step + 1, (cols - 1) * col_step + 1};
  }
};

// Whether one of its axes runs down the matrix, and the other along a row without leaving it.
bool is_lattice_of(const Extent& extent, const Derived& derived);

// For a part of an extent that is one.
Lattice lattice_of(const Extent& extent, const Box& part, const Derived& derived);

// Both fill `to` with the lattice's rows, one after another, and throw Failure.
void read_lattice(FileTable& files, const Derived& derived, const Lattice& lattice, float* to);
// For whole packed rows of `pitch` bytes, so the column step is 1.
void read_packed_lattice(FileTable& files, const Derived& derived, const Lattice& lattice, size_t pitch,
                         uint8_t* to);

}  // namespace shardsmith

// Compares two stored matrices of one shape, element by element and in fixed memory.
#pragma once

#include "cpu/workers.h"
#include "io/matrix.h"

namespace shardsmith {

// How far two elements may differ: by both roundings, by their elements of the `reaches`, by `absolute`, and
// by `relative` times the larger magnitude.
struct Allowance {
  Rounding of_a, of_b;
  std::vector<MatrixPtr> reaches;
  float relative, absolute;
};

// Returns the fields of `COMPARISON_FIELDS` in src/addon/session.ts. Throws Failure.
std::vector<double> compare_matrices(const Kernels& kernels, Workers& workers, const Matrix& a,
                                     const Matrix& b, const Allowance& allowed);

}  // namespace shardsmith

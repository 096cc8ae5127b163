// Compares two stored matrices of one shape, element by element and in fixed memory.
#pragma once

#include "cpu/workers.h"
#include "io/matrix.h"

namespace shardsmith {

// Returns the fields of `COMPARISON_FIELDS` in src/addon/session.ts. Throws Failure.
std::vector<double> compare_matrices(const Kernels& kernels, Workers& workers, const Matrix& a,
                                     const Matrix& b, Rounding of_a, Rounding of_b);

}  // namespace shardsmith

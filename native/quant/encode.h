// Quantizes a matrix on its way from its files to others, a band of rows at a time. Both functions throw
// Failure.
#pragma once

#include "cpu/workers.h"
#include "io/matrix.h"
#include "quant/encoding.h"

namespace shardsmith {

// The largest magnitude, or NaN if there is one.
float largest_in(const Kernels& kernels, Workers& workers, const Matrix& source);

// The encoding and the targets have been validated.
ErrorSums encode_matrix(const Kernels& kernels, Workers& workers, FileTable& files, const Matrix& source,
                        Encoding encoding, const std::vector<EncodeTarget>& targets);

}  // namespace shardsmith

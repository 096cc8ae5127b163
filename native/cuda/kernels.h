// What the host code sees of the kernels. Each launch only adds work to a stream, and throws DeviceError.
#pragma once

#include <vector>

#include "cuda/api.h"
#include "quant/decode_rows.h"

namespace shardsmith::cuda {

// y = x . weights' + bias, for one group and one band of its matrix.
struct Product {
  const float* x;       // [rows, in]
  float* y;             // [rows, cols], with a pitch of `out`
  const void* weights;  // [cols, in]
  const float* bias;    // [cols], or null
  uint32_t rows, cols;  // Narrow, so that a table of products fits a kernel's arguments.
  DType type;
  PackedRows packed;  // If the type is Byte.
};

void launch(cudaStream_t stream, const std::vector<Product>& products, size_t in, size_t out);
void launch(cudaStream_t stream, const Normalize& op);
void launch(cudaStream_t stream, const Activate& op);
void launch(cudaStream_t stream, const Scale& op);
void launch(cudaStream_t stream, const Add& op);
void launch(cudaStream_t stream, const RoundInput& op);
void launch(cudaStream_t stream, const Rotate& op);
void launch(cudaStream_t stream, const Attend& op);
void launch(cudaStream_t stream, const Copy& op);
void launch(cudaStream_t stream, const Gather& op);
void launch(cudaStream_t stream, const Route& op);
void launch(cudaStream_t stream, const Combine& op);

// Fails if the build has no code that the current GPU and its driver can run.
cudaError_t probe_kernels();

}  // namespace shardsmith::cuda

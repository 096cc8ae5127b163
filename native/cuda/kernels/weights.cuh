// The one place where a stored weight becomes a float.
#pragma once

#include "cpu/dtype.h"
#include "cuda/kernels/common.cuh"

namespace shardsmith::cuda {

template <DType kType>
struct Weights {
  const void* data;
  size_t cols;

  __device__ __forceinline__ float operator()(size_t row, size_t col) const {
    if constexpr (kType == DType::F32) {
      return __ldg(static_cast<const float*>(data) + row * cols + col);
    } else {
      const uint16_t bits = __ldg(static_cast<const uint16_t*>(data) + row * cols + col);
      return kType == DType::BF16 ? __uint_as_float(uint32_t{bits} << 16)
                                  : __half2float(__ushort_as_half(bits));
    }
  }
};

// Calls use(weights). The type is the same for a whole block, and is tested once, outside every loop.
template <class Use>
__device__ __forceinline__ void with_weights(const void* data, DType type, size_t cols, Use use) {
  switch (type) {
    case DType::F32:
      return use(Weights<DType::F32>{data, cols});
    case DType::BF16:
      return use(Weights<DType::BF16>{data, cols});
    case DType::F16:
      return use(Weights<DType::F16>{data, cols});
    case DType::Byte:  // No matrix has this type.
      return;
  }
}

}  // namespace shardsmith::cuda

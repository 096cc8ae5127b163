// The one place where a stored weight becomes a float.
#pragma once

#include "cuda/kernels.h"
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

// Moved under the exponent of FP16, either code is too small by a power of two, subnormals included.
__device__ __forceinline__ float from_e2m1(uint32_t code) {
  return __half2float(__ushort_as_half((code & 8) << 12 | (code & 7) << 9)) * 0x1p14f;
}

__device__ __forceinline__ float from_e4m3(uint32_t code) {
  const uint32_t size = code & 0x7f;
  return size == 0x7f ? NAN : __half2float(__ushort_as_half((code & 0x80) << 8 | size << 7)) * 0x1p8f;
}

// `PackedRows`. The two signs of integer share their code, which keeps the kernels fewer.
template <int kBits, bool kInteger>
struct PackedWeights {
  __device__ __forceinline__ PackedWeights(const Product& product, size_t cols)
      : data(static_cast<const uint8_t*>(product.weights)),
        pitch(product.packed.pitch),
        block_cols(product.packed.block_cols),
        blocks(ceil_div(cols, block_cols)),
        sign(product.packed.code == CodeType::Int8 || product.packed.code == CodeType::Int4 ? 1 << (kBits - 1)
                                                                                            : 0) {}

  __device__ __forceinline__ float operator()(size_t row, uint32_t col) const {
    const float* const scales = reinterpret_cast<const float*>(data + row * pitch);
    const uint8_t* const codes = reinterpret_cast<const uint8_t*>(scales + (kInteger ? 2 : 1) * blocks);
    const int code = kBits == 8 ? __ldg(codes + col) : __ldg(codes + col / 2) >> (col % 2 * 4) & 0xf;
    const float* const scale = scales + col / block_cols;
    if constexpr (kInteger) {
      return (static_cast<float>((code ^ sign) - sign) - __ldg(scale + blocks)) * __ldg(scale);
    } else {
      return (kBits == 8 ? from_e4m3(code) : from_e2m1(code)) * __ldg(scale);
    }
  }

  const uint8_t* data;
  uint32_t pitch, block_cols, blocks;
  int sign;
};

template <class Use>
__device__ __forceinline__ void with_packed_weights(const Product& product, size_t cols, Use use) {
  switch (product.packed.code) {
    case CodeType::E4m3:
      return use(PackedWeights<8, false>(product, cols));
    case CodeType::E2m1:
      return use(PackedWeights<4, false>(product, cols));
    case CodeType::Int8:
    case CodeType::Uint8:
      return use(PackedWeights<8, true>(product, cols));
    case CodeType::Int4:
    case CodeType::Uint4:
      return use(PackedWeights<4, true>(product, cols));
  }
}

// Calls use(weights). The type is the same for a whole block, and is tested once, outside every loop.
template <class Use>
__device__ __forceinline__ void with_weights(const Product& product, size_t cols, Use use) {
  switch (product.type) {
    case DType::F32:
      return use(Weights<DType::F32>{product.weights, cols});
    case DType::BF16:
      return use(Weights<DType::BF16>{product.weights, cols});
    case DType::F16:
      return use(Weights<DType::F16>{product.weights, cols});
    case DType::Byte:
      return with_packed_weights(product, cols, use);
  }
}

}  // namespace shardsmith::cuda

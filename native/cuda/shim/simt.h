// The part of CUDA C++ that the kernels use, for a plain C++ compiler.
#pragma once

#include "cpu/dtype.h"
#include "cuda/shim/grid.h"

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)

#define threadIdx (::shardsmith::shim::position.thread)
#define blockIdx (::shardsmith::shim::position.block)
#define blockDim (::shardsmith::shim::position.block_size)
#define gridDim (::shardsmith::shim::position.grid_size)

// Stands for a __shared__ variable. The keyword itself is left undefined, since nothing could poison it.
template <class Storage>
Storage& block_shared() {
  static Storage storage;
  shardsmith::shim::touch_shared(&storage, sizeof storage);
  return storage;
}

inline void __syncthreads(int line = __builtin_LINE()) { shardsmith::shim::barrier(line); }

inline uint32_t __shfl_xor_sync(unsigned mask, uint32_t value, int distance, int line = __builtin_LINE()) {
  return shardsmith::shim::shuffle(mask, value, threadIdx.x ^ distance, line);
}

inline uint32_t __float_as_uint(float value) { return shardsmith::bits_of(value); }
inline float __uint_as_float(uint32_t bits) { return shardsmith::from_bits(bits); }

inline float __shfl_xor_sync(unsigned mask, float value, int distance, int line = __builtin_LINE()) {
  return __uint_as_float(__shfl_xor_sync(mask, shardsmith::bits_of(value), distance, line));
}

template <class Value>
Value __ldg(const Value* address) {
  return *address;
}

struct __half {
  uint16_t bits;
};

inline __half __ushort_as_half(uint16_t bits) { return {bits}; }
inline float __half2float(__half value) { return shardsmith::from_f16(value.bits); }

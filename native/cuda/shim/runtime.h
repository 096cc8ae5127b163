// The part of the CUDA runtime that the host code uses, on the CPU and with no CUDA header.
//
// It is as unhelpful as CUDA may be, so that faults show:
// - Work in a stream runs only when the host waits for it, or for something that is ordered after it.
// - Fresh memory is NaN, and a write just outside an allocation is an error.
// - A thread must call cudaSetDevice before it uses the device.
// As in CUDA, a fault in a kernel makes every later call fail, until cudaDeviceReset.
#pragma once

#include <cstddef>
#include <functional>

#define CUDART_VERSION 0

enum cudaError_t {
  cudaSuccess = 0,
  cudaErrorInvalidValue = 1,
  cudaErrorMemoryAllocation = 2,
  cudaErrorInvalidConfiguration = 9,
  cudaErrorInsufficientDriver = 35,
  cudaErrorNoDevice = 100,
  cudaErrorDeviceUninitialized = 201,
  cudaErrorLaunchFailure = 719,
};

enum cudaMemcpyKind { cudaMemcpyHostToDevice = 1, cudaMemcpyDeviceToHost = 2, cudaMemcpyDeviceToDevice = 3 };

constexpr unsigned cudaStreamNonBlocking = 1, cudaEventBlockingSync = 1, cudaEventDisableTiming = 2;

using cudaStream_t = struct CUstream_st*;
using cudaEvent_t = struct CUevent_st*;

// Grids and blocks have one dimension here.
struct dim3 {
  explicit dim3(unsigned size = 1) : x(size) {}
  unsigned x;
};

struct cudaDeviceProp {
  char name[256];
  int major, minor;
};

struct cudaFuncAttributes {};

const char* cudaGetErrorString(cudaError_t status);
cudaError_t cudaDriverGetVersion(int* version);
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceReset();

cudaError_t cudaMemGetInfo(size_t* free, size_t* total);
cudaError_t cudaMalloc(void** memory, size_t bytes);
cudaError_t cudaFree(void* memory);
cudaError_t cudaMallocHost(void** memory, size_t bytes);
cudaError_t cudaFreeHost(void* memory);
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream);

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags);
cudaError_t cudaStreamDestroy(cudaStream_t stream);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags);

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags);
cudaError_t cudaEventDestroy(cudaEvent_t event);
cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream);
cudaError_t cudaEventSynchronize(cudaEvent_t event);

namespace shardsmith::shim {

cudaError_t launch(std::function<void()> thread, dim3 grid, dim3 block, cudaStream_t stream);

}  // namespace shardsmith::shim

// Kernels take one argument, and have no dynamic shared memory.
template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments,
                             size_t dynamic_shared_bytes, cudaStream_t stream) {
  static_assert(sizeof(Argument) <= 4096, "the limit on a kernel's arguments");
  if (dynamic_shared_bytes > 0) return cudaErrorInvalidValue;
  const Argument argument = *static_cast<Argument*>(arguments[0]);
  return shardsmith::shim::launch([=] { kernel(argument); }, grid, block, stream);
}

template <class Argument>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, void (*)(Argument)) {
  return cudaSuccess;
}

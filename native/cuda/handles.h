// Owners of the runtime's streams, events and memory. Their destructors ignore errors.
#pragma once

#include <memory>

#include "cuda/api.h"

namespace shardsmith::cuda {

template <auto destroy>
struct Destroy {
  template <class Handle>
  void operator()(Handle* handle) const {
    destroy(handle);
  }
};

using Stream = std::unique_ptr<CUstream_st, Destroy<cudaStreamDestroy>>;
using Event = std::unique_ptr<CUevent_st, Destroy<cudaEventDestroy>>;
using DeviceMemory = std::unique_ptr<uint8_t, Destroy<cudaFree>>;
using PinnedMemory = std::unique_ptr<uint8_t, Destroy<cudaFreeHost>>;

inline Stream make_stream() {
  cudaStream_t stream;
  check(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking), "create a stream");
  return Stream(stream);
}

// An event that follows all the work now in `stream`.
inline Event record(cudaStream_t stream) {
  cudaEvent_t handle;
  check(cudaEventCreateWithFlags(&handle, cudaEventDisableTiming | cudaEventBlockingSync), "create an event");
  Event event(handle);
  check(cudaEventRecord(handle, stream), "record an event");
  return event;
}

inline void order_after(cudaStream_t stream, const Event& event) {
  check(cudaStreamWaitEvent(stream, event.get(), 0), "order its streams");
}

inline void synchronize(cudaStream_t stream) { check(cudaStreamSynchronize(stream), "finish its work"); }

inline size_t free_memory() {
  size_t free, total;
  check(cudaMemGetInfo(&free, &total), "report its memory");
  return free;
}

// Null if the device is out of memory.
inline DeviceMemory try_allocate(size_t bytes) {
  void* memory;
  const cudaError_t status = cudaMalloc(&memory, bytes);
  if (status == cudaErrorMemoryAllocation) return nullptr;
  check(status, "allocate memory");
  return DeviceMemory(static_cast<uint8_t*>(memory));
}

inline DeviceError out_of_memory(size_t bytes) {
  return DeviceError("the GPU is out of memory: " + std::to_string(bytes) + " bytes are needed and " +
                     std::to_string(free_memory()) + " are free");
}

inline PinnedMemory allocate_pinned(size_t bytes) {
  void* memory;
  check(cudaMallocHost(&memory, bytes), "pin host memory");
  return PinnedMemory(static_cast<uint8_t*>(memory));
}

}  // namespace shardsmith::cuda

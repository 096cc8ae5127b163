#include "cuda/shim/runtime.h"

#include <algorithm>
#include <cstring>
#include <mutex>
#include <set>

#include "cuda/shim/control.h"
#include "cuda/shim/fault.h"
#include "cuda/shim/grid.h"
#include "cuda/shim/heap.h"
#include "cuda/shim/queue.h"

using namespace shardsmith::shim;

struct CUstream_st {
  const std::shared_ptr<Queue> queue = std::make_shared<Queue>();
};

// A position in a stream. Waiting for an event that was never recorded does nothing.
struct CUevent_st {
  std::shared_ptr<Queue> queue;
  uint64_t position = 0;

  void reach() const {
    if (queue) queue->run_until(position);
  }
};

namespace {

// One lock covers every call, and so the kernels, which run on whichever thread waits for them.
struct Gpu {
  std::mutex mutex;
  Machine machine;
  Counters counters;
  Heap heap;
  std::set<cudaStream_t> streams;
  std::string fault;
};

// Never destroyed, since a device may be closed while the process exits.
Gpu& gpu = *new Gpu;
thread_local bool device_is_set = false;

// Runs `body` unless the call must fail. It may return an error, or throw Fault.
template <class Body>
cudaError_t call(Body body) {
  const std::lock_guard lock(gpu.mutex);
  if (!device_is_set) return cudaErrorDeviceUninitialized;
  if (!gpu.fault.empty()) return cudaErrorLaunchFailure;
  try {
    if (gpu.machine.calls_until_fault-- == 0) throw Fault("the device was lost");
    if constexpr (std::is_void_v<decltype(body())>) {
      body();
      return cudaSuccess;
    } else {
      return body();
    }
  } catch (const Fault& fault) {
    gpu.fault = fault.what();
    for (const cudaStream_t stream : gpu.streams) stream->queue->discard();
    return cudaErrorLaunchFailure;
  }
}

// Freeing memory waits for the whole device, as it does in CUDA.
cudaError_t synchronize_device() {
  return call([] {
    for (const cudaStream_t stream : gpu.streams) stream->queue->run_all();
    gpu.heap.check_red_zones();
  });
}

}  // namespace

const char* cudaGetErrorString(cudaError_t status) {
  if (status == cudaErrorInvalidValue) return "invalid argument";
  if (status == cudaErrorMemoryAllocation) return "out of memory";
  if (status == cudaErrorInvalidConfiguration) return "invalid grid or block size";
  if (status == cudaErrorDeviceUninitialized) return "this thread has not called cudaSetDevice";
  if (status != cudaErrorLaunchFailure) return status == cudaSuccess ? "no error" : "no device";
  const std::lock_guard lock(gpu.mutex);
  return gpu.fault.c_str();
}

cudaError_t cudaDriverGetVersion(int* version) {
  *version = 0;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* count) {
  const std::lock_guard lock(gpu.mutex);
  *count = gpu.machine.discovery == cudaSuccess;
  return gpu.machine.discovery;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  *properties = {"CPU shim", 0, 0};
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  device_is_set = device == 0;
  return device_is_set ? cudaSuccess : cudaErrorInvalidValue;
}

cudaError_t cudaDeviceReset() {
  const std::lock_guard lock(gpu.mutex);
  gpu.fault.clear();
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  return call([&] {
    *total = gpu.machine.memory;
    *free = *total - std::min(*total, gpu.heap.used());
  });
}

cudaError_t cudaMalloc(void** memory, size_t bytes) {
  return call([&] {
    if (bytes > gpu.machine.memory || gpu.heap.used() + bytes > gpu.machine.memory) {
      return cudaErrorMemoryAllocation;
    }
    *memory = gpu.heap.allocate(bytes);
    return cudaSuccess;
  });
}

cudaError_t cudaFree(void* memory) {
  const cudaError_t status = synchronize_device();
  if (status == cudaErrorDeviceUninitialized) return status;
  const std::lock_guard lock(gpu.mutex);
  return !memory || gpu.heap.free(memory) ? status : cudaErrorInvalidValue;
}

cudaError_t cudaMallocHost(void** memory, size_t bytes) {
  return call([&] { *memory = std::memset(new uint8_t[bytes], kPoison, bytes); });
}

cudaError_t cudaFreeHost(void* memory) {
  const cudaError_t status = synchronize_device();
  if (status != cudaErrorDeviceUninitialized) delete[] static_cast<uint8_t*>(memory);
  return status;
}

// The host's memory is read or written only when the copy runs.
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  return call([&] {
    if (gpu.heap.holds(to, bytes) != (kind != cudaMemcpyDeviceToHost)) return cudaErrorInvalidValue;
    if (gpu.heap.holds(from, bytes) != (kind != cudaMemcpyHostToDevice)) return cudaErrorInvalidValue;
    if (kind == cudaMemcpyHostToDevice) gpu.counters.uploaded_bytes += bytes;
    stream->queue->push([=] { std::memcpy(to, from, bytes); });
    return cudaSuccess;
  });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned) {
  return call([&] { gpu.streams.insert(*stream = new CUstream_st); });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const cudaError_t status = cudaStreamSynchronize(stream);
  const std::lock_guard lock(gpu.mutex);
  gpu.streams.erase(stream);
  delete stream;
  return status;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return call([&] {
    stream->queue->run_all();
    gpu.heap.check_red_zones();
  });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
  return call([&] { stream->queue->push([recorded = *event] { recorded.reach(); }); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  return call([&] { *event = new CUevent_st; });
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return call([&] { *event = {stream->queue, stream->queue->end()}; });
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return call([&] { event->reach(); });
}

namespace shardsmith::shim {

cudaError_t launch(std::function<void()> thread, dim3 grid, dim3 block, cudaStream_t stream) {
  return call([&] {
    if (grid.x == 0 || grid.x > INT32_MAX || block.x == 0 || block.x > kMaxBlockSize) {
      return cudaErrorInvalidConfiguration;
    }
    ++gpu.counters.launches;
    stream->queue->push([=] { run_grid(thread, grid.x, block.x); });
    return cudaSuccess;
  });
}

void configure(const Machine& machine) {
  const std::lock_guard lock(gpu.mutex);
  gpu.machine = machine;
  gpu.counters = {};
}

Counters counters() {
  const std::lock_guard lock(gpu.mutex);
  return gpu.counters;
}

}  // namespace shardsmith::shim

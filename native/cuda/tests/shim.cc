// The shim must find the faults that it is there to find.
#include <future>

#include "cuda/handles.h"
#include "cuda/kernels/common.cuh"
#include "cuda/tests/check.h"

namespace shardsmith::tests {
namespace {

using namespace cuda;

constexpr unsigned kThreads = 64;

struct Values {
  float at[kThreads];
};

// One float for each thread, and a stream.
struct Bench {
  Bench() {
    select_device();
    stream = make_stream();
    memory = try_allocate(sizeof(Values));
  }

  void start(void (*kernel)(float*), unsigned blocks = 1, unsigned threads = kThreads) {
    float* y = reinterpret_cast<float*>(memory.get());
    void* arguments[] = {&y};
    check(cudaLaunchKernel(kernel, dim3(blocks), dim3(threads), arguments, 0, stream.get()), "launch");
  }

  Values read(const Stream& through) {
    Values values;
    check(cudaMemcpyAsync(&values, memory.get(), sizeof values, cudaMemcpyDeviceToHost, through.get()),
          "copy");
    synchronize(through.get());
    return values;
  }

  Stream stream;
  DeviceMemory memory;
};

Values result_of(void (*kernel)(float*), unsigned blocks = 1, unsigned threads = kThreads) {
  Bench bench;
  bench.start(kernel, blocks, threads);
  return bench.read(bench.stream);
}

std::function<void()> faults(const char* message, void (*kernel)(float*), unsigned threads = kThreads) {
  return [=] { require_error(message, [&] { result_of(kernel, 1, threads); }); };
}

template <bool kBarrier>
__global__ void reverse(float* y) {
  Values& shared = block_shared<Values>();
  shared.at[threadIdx.x] = threadIdx.x;
  if (kBarrier) __syncthreads();
  y[threadIdx.x] = shared.at[kThreads - 1 - threadIdx.x];
}

__global__ void sum_lanes(float* y) { y[threadIdx.x] = warp_sum(threadIdx.x); }

__global__ void skip_barrier(float*) {
  if (threadIdx.x < kWarpSize) __syncthreads();
}

__global__ void split_barrier(float*) {
  if (threadIdx.x % 2) {
    __syncthreads();
  } else {
    __syncthreads();
  }
}

__global__ void skip_shuffle(float* y) {
  if (threadIdx.x != 5) sum_lanes(y);
}

__global__ void overrun(float* y) { y[threadIdx.x + 1] = 0; }

__global__ void hoard(float*) {
  struct Large {
    char bytes[(48 << 10) + 1];
  };
  block_shared<Large>();
}

void threads_cooperate() {
  require(result_of(reverse<true>, 2).at[0] == 63, "a barrier publishes shared memory");
  const Values sums = result_of(sum_lanes);
  require(sums.at[0] == 496 && sums.at[63] == 1520, "shuffles stay within a warp");
}

void missing_barrier_reads_poison() {
  require(std::isnan(result_of(reverse<false>).at[0]), "the first thread reads NaN");
  require(std::isnan(result_of(reverse<false>, 2).at[63]), "in the next block, the last thread does");
}

void missing_wait_reads_poison() {
  Bench bench;
  const Stream other = make_stream();
  bench.start(sum_lanes);
  const Event summed = record(bench.stream.get());
  bench.start(reverse<true>);
  require(std::isnan(bench.read(other).at[0]), "nothing runs before it is waited for");
  order_after(other.get(), summed);
  require(bench.read(other).at[0] == 496, "a wait runs the work before the event, and no more");
}

void limits_are_checked() {
  Bench bench;
  require_error("invalid grid", [&] { bench.start(sum_lanes, 0); });
  require_error("invalid grid", [&] { bench.start(sum_lanes, 1u << 31); });
  require_error("invalid grid", [&] { bench.start(sum_lanes, 1, 1025); });
  const Values values{};
  require(cudaMemcpyAsync(bench.memory.get() + 1, &values, sizeof values, cudaMemcpyHostToDevice,
                          bench.stream.get()) == cudaErrorInvalidValue,
          "a copy stays inside its allocation");
  require_error("cudaSetDevice", [] { std::async(std::launch::async, make_stream).get(); });
}

}  // namespace

Tests shim_tests() {
  return {
      {"shim: threads cooperate", threads_cooperate},
      {"shim: a missing barrier", missing_barrier_reads_poison},
      {"shim: a missing wait", missing_wait_reads_poison},
      {"shim: a barrier that a warp skips", faults("thread 32 has returned", skip_barrier)},
      {"shim: two barriers", faults("thread 1 is at the barrier", split_barrier)},
      {"shim: a shuffle that a lane skips", faults("thread 5 has returned", skip_shuffle)},
      {"shim: a shuffle in half a warp", faults("less than a whole warp", sum_lanes, 48)},
      {"shim: a write out of bounds", faults("outside an allocation", overrun)},
      {"shim: too much shared memory", faults("48 KiB", hoard)},
      {"shim: limits", limits_are_checked},
  };
}

}  // namespace shardsmith::tests

// Pinned buffers that take turns, so that the host fills one while others are copied to the device.
#pragma once

#include <vector>

#include "cuda/handles.h"

namespace shardsmith::cuda {

class Staging {
 public:
  Staging(cudaStream_t stream, size_t buffer_count, size_t bytes_each)
      : buffer_bytes(bytes_each),
        stream_(stream),
        memory_(allocate_pinned(buffer_count * bytes_each)),
        copied_(buffer_count) {}
  ~Staging() { cudaStreamSynchronize(stream_); }

  const size_t buffer_bytes;

  // The buffer to fill next. Waits until its last contents have left.
  uint8_t* acquire() {
    if (copied_[turn_]) check(cudaEventSynchronize(copied_[turn_].get()), "finish an upload");
    return buffer();
  }

  // Starts to copy the acquired buffer.
  void send(void* to, size_t bytes) {
    check(cudaMemcpyAsync(to, buffer(), bytes, cudaMemcpyHostToDevice, stream_), "start an upload");
    copied_[turn_] = record(stream_);
    turn_ = (turn_ + 1) % copied_.size();
  }

 private:
  uint8_t* buffer() const { return memory_.get() + turn_ * buffer_bytes; }

  const cudaStream_t stream_;
  const PinnedMemory memory_;
  std::vector<Event> copied_;
  size_t turn_ = 0;
};

}  // namespace shardsmith::cuda

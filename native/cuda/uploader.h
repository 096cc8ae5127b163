// A thread that reads matrices in bands of rows and uploads them, on a stream of its own, into a ring of
// device memory. It runs ahead of the consumer until the ring is full.
#pragma once

#include <condition_variable>
#include <deque>
#include <exception>
#include <thread>

#include "cuda/staging.h"

namespace shardsmith::cuda {

// Consecutive rows of a matrix, as `Matrix::read_operand` gives them, on the device.
struct Band {
  const uint8_t* data;
  size_t first_row, rows;
};

class Uploader {
 public:
  // The ring is a whole number of bands, and at least four.
  Uploader(cudaStream_t consumer, size_t ring_bytes, size_t band_bytes);
  ~Uploader() { stop(); }

  void push(MatrixPtr matrix);

  // The next band, in the order of push(). Later work in the consumer's stream waits for it to arrive.
  // Throws what the thread met, if that kept it from this band.
  Band take();

  // Whether retire() must come before the next take(). A batch ends at half the ring, so that the other half
  // fills while it is multiplied.
  bool batch_is_full() const { return taken_bytes_ + staging_.buffer_bytes > ring_bytes_ / 2; }

  // The bands taken so far may be overwritten after the work that is now in the consumer's stream.
  void retire();

  // Ends the thread and drops every band. The consumer's stream must be idle before the next push().
  void stop() noexcept;

 private:
  struct Sent {
    Band band;
    size_t bytes;
    Event arrived;
  };

  // A band's place. Positions only grow, and are taken modulo the ring's size.
  struct Region {
    uint64_t position;
    std::shared_ptr<Event> consumed;  // Null until it is retired.
  };

  struct Stopped {};

  void work();
  MatrixPtr next_matrix();
  void upload(const Matrix& matrix);
  uint8_t* claim(size_t bytes);

  const cudaStream_t consumer_;
  const size_t ring_bytes_;
  const DeviceMemory ring_;
  const Stream stream_;
  Staging staging_;
  size_t taken_bytes_ = 0, taken_count_ = 0;  // Since the last retire(). The consumer's alone.
  std::thread thread_;

  std::mutex mutex_;  // Guards the rest.
  std::condition_variable changed_;
  std::deque<MatrixPtr> queue_;
  std::deque<Sent> sent_;
  std::deque<Region> regions_;  // Oldest first. The first `retired_count_` are retired.
  size_t retired_count_ = 0;
  uint64_t head_ = 0;
  std::exception_ptr failure_;
  bool stopping_ = false;
};

}  // namespace shardsmith::cuda

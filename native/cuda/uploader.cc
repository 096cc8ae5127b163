#include "cuda/uploader.h"

#include "cuda/budget.h"

namespace shardsmith::cuda {
namespace {

constexpr size_t kPinnedBuffers = 3;

}  // namespace

Uploader::Uploader(cudaStream_t consumer, size_t ring_bytes, size_t band_bytes)
    : consumer_(consumer),
      ring_bytes_(ring_bytes),
      ring_(try_allocate(ring_bytes)),
      stream_(make_stream()),
      staging_(stream_.get(), kPinnedBuffers, band_bytes) {
  if (!ring_) throw out_of_memory(ring_bytes);
}

void Uploader::push(MatrixPtr matrix) {
  if (!thread_.joinable()) thread_ = std::thread([this] { work(); });
  const std::lock_guard lock(mutex_);
  queue_.push_back(std::move(matrix));
  changed_.notify_all();
}

Band Uploader::take() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [&] { return !sent_.empty() || failure_; });
  if (sent_.empty()) std::rethrow_exception(failure_);
  const Sent sent = std::move(sent_.front());
  sent_.pop_front();
  lock.unlock();
  taken_bytes_ += align_band(sent.bytes);
  ++taken_count_;
  order_after(consumer_, sent.arrived);
  return sent.band;
}

void Uploader::retire() {
  if (taken_count_ == 0) return;
  const auto consumed = std::make_shared<Event>(record(consumer_));
  const std::lock_guard lock(mutex_);
  for (; taken_count_ > 0; --taken_count_) regions_[retired_count_++].consumed = consumed;
  taken_bytes_ = 0;
  changed_.notify_all();
}

void Uploader::stop() noexcept {
  if (!thread_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    changed_.notify_all();
  }
  thread_.join();
  cudaStreamSynchronize(stream_.get());
  queue_.clear();
  sent_.clear();
  regions_.clear();
  taken_bytes_ = taken_count_ = retired_count_ = head_ = 0;
  failure_ = nullptr;
  stopping_ = false;
}

void Uploader::work() {
  try {
    select_device();
    for (;;) upload(*next_matrix());
  } catch (const Stopped&) {
  } catch (...) {
    const std::lock_guard lock(mutex_);
    failure_ = std::current_exception();
    changed_.notify_all();
  }
}

MatrixPtr Uploader::next_matrix() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [&] { return stopping_ || !queue_.empty(); });
  if (stopping_) throw Stopped{};
  MatrixPtr matrix = std::move(queue_.front());
  queue_.pop_front();
  return matrix;
}

void Uploader::upload(const Matrix& matrix) {
  const size_t row_bytes = matrix.operand_pitch(), band_rows = staging_.buffer_bytes / row_bytes;
  if (band_rows == 0) {
    throw DeviceError("the GPU has too little free memory for a matrix with rows of " +
                      std::to_string(row_bytes) + " bytes");
  }
  for (size_t row = 0; row < matrix.rows; row += band_rows) {
    const Box box = matrix.band(row, band_rows);
    const size_t bytes = box.rows * row_bytes;
    matrix.read_operand(box, staging_.acquire());
    uint8_t* const place = claim(align_band(bytes));
    staging_.send(place, bytes);
    Sent sent{{place, row, box.rows}, bytes, record(stream_.get())};
    const std::lock_guard lock(mutex_);
    sent_.push_back(std::move(sent));
    changed_.notify_all();
  }
}

// Finds a band its place, and orders the stream after the kernels that read what was there.
uint8_t* Uploader::claim(size_t bytes) {
  std::unique_lock lock(mutex_);
  if (const size_t rest = ring_bytes_ - head_ % ring_bytes_; rest < bytes) head_ += rest;
  const uint64_t position = head_;
  head_ += bytes;
  const auto oldest_is_in_the_way = [&] {
    return !regions_.empty() && regions_.front().position + ring_bytes_ < head_;
  };
  std::shared_ptr<Event> consumed;  // The latest of them follows all the others.
  while (!stopping_ && oldest_is_in_the_way()) {
    if (retired_count_ == 0) {
      changed_.wait(lock);
      continue;
    }
    consumed = std::move(regions_.front().consumed);
    regions_.pop_front();
    --retired_count_;
  }
  if (stopping_) throw Stopped{};
  regions_.push_back({position, nullptr});
  lock.unlock();
  if (consumed) order_after(stream_.get(), *consumed);
  return ring_.get() + position % ring_bytes_;
}

}  // namespace shardsmith::cuda

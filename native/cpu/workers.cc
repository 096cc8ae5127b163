#include "cpu/workers.h"

#include <chrono>
#include <stdexcept>
#include <system_error>
#include <utility>

#include "io/job.h"

namespace shardsmith {

Workers::Workers(size_t threads) {
  if (threads > kMaxThreads) throw std::invalid_argument("invalid job: too many threads");
  try {
    for (size_t worker = 1; worker < threads; ++worker)
      helpers_.emplace_back([this, worker] { serve(worker); });
  } catch (const std::system_error&) {
    // The system allows no more threads. Those that started share the work.
  }
}

Workers::~Workers() {
  closing_ = true;
  announce();
  for (std::thread& helper : helpers_) helper.join();
}

void Workers::throw_if_cancelled() const {
  if (cancelled_) throw Failure{Failure::Kind::Cancelled};
}

void Workers::for_each(size_t count, const Task& task) {
  task_ = &task;
  count_ = count;
  next_ = 0;
  if (count > 1) {
    open_ = true;
    ++round_;
    announce();
  }
  work(0);
  open_ = false;
  await([this] { return busy_ == 0; });
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

void Workers::for_ranges(size_t count, size_t grain, const std::function<void(size_t, size_t)>& task) {
  for_each((count + grain - 1) / grain,
           [&](size_t i, size_t) { task(i * grain, std::min(count, (i + 1) * grain)); });
}

// A helper that comes late finds the round closed, so one that the system has put aside holds nobody up.
void Workers::serve(size_t worker) {
  for (size_t seen = 0;;) {
    await([&] { return round_ != seen || closing_; });
    if (closing_) return;
    seen = round_;
    ++busy_;
    if (open_) work(worker);
    if (--busy_ == 0) announce();
  }
}

void Workers::work(size_t worker) {
  try {
    for (size_t index; (index = next_++) < count_;) {
      throw_if_cancelled();
      (*task_)(index, worker);
    }
  } catch (...) {
    const std::lock_guard lock(mutex_);
    if (!error_) error_ = std::current_exception();
    next_ = count_;
  }
}

// Waking a sleeping thread takes longer than many an operation, so it first polls for a moment.
template <class Condition>
void Workers::await(Condition holds) {
  using Clock = std::chrono::steady_clock;
  for (const auto limit = Clock::now() + std::chrono::microseconds(500); Clock::now() < limit;) {
    if (holds()) return;
    std::this_thread::yield();
  }
  std::unique_lock lock(mutex_);
  changed_.wait(lock, holds);
}

void Workers::announce() {
  const std::lock_guard lock(mutex_);
  changed_.notify_all();
}

}  // namespace shardsmith

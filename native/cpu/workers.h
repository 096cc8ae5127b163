// Threads that stay ready between operations, since a generated token is hundreds of short ones.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace shardsmith {

class Workers {
 public:
  using Task = std::function<void(size_t index, size_t worker)>;

  explicit Workers(size_t threads);
  ~Workers();

  size_t size() const { return helpers_.size() + 1; }

  // Runs tasks 0 to count - 1, on the calling thread too. Rethrows the first exception once all threads are
  // idle.
  void for_each(size_t count, const Task& task);

  // Cuts 0 to `count` into ranges of at most `grain`.
  void for_ranges(size_t count, size_t grain, const std::function<void(size_t begin, size_t end)>& task);

  // From any thread. Every later task throws Failure instead of starting.
  void cancel() { cancelled_ = true; }
  void throw_if_cancelled() const;

 private:
  void serve(size_t worker);
  void work(size_t worker);
  template <class Condition>
  void await(Condition holds);
  void announce();

  std::vector<std::thread> helpers_;
  const Task* task_ = nullptr;
  size_t count_ = 0;
  std::atomic<size_t> next_{0}, busy_{0}, round_{0};
  std::atomic<bool> open_{false}, cancelled_{false}, closing_{false};
  std::exception_ptr error_;
  std::mutex mutex_;
  std::condition_variable changed_;
};

}  // namespace shardsmith

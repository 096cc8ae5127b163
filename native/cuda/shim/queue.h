// The work of one stream, which runs as late as it may.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>

namespace shardsmith::shim {

class Queue {
 public:
  void push(std::function<void()> task) { tasks_.push_back(std::move(task)); }

  // Positions count every task that was ever pushed.
  uint64_t end() const { return started_ + tasks_.size(); }

  void run_until(uint64_t stop) {
    while (started_ < stop) {
      const std::function<void()> task = std::move(tasks_.front());
      tasks_.pop_front();
      ++started_;
      task();
    }
  }

  void run_all() { run_until(end()); }

  void discard() {
    started_ = end();
    tasks_.clear();
  }

 private:
  std::deque<std::function<void()>> tasks_;
  uint64_t started_ = 0;
};

}  // namespace shardsmith::shim

// The time that all threads of the process have spent waiting for reads and writes, for `--profile`.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>

namespace shardsmith {

inline std::atomic<uint64_t> reading_nanoseconds{0};
inline std::atomic<uint64_t> writing_nanoseconds{0};

// Adds its lifetime to a total.
class Stopwatch {
 public:
  explicit Stopwatch(std::atomic<uint64_t>& total) : total_(total) {}
  ~Stopwatch() { total_ += std::chrono::nanoseconds(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;

  std::atomic<uint64_t>& total_;
  const Clock::time_point start_ = Clock::now();
};

}  // namespace shardsmith

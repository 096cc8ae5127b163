// Cuts a job into tiles and spreads them over threads.
#pragma once

#include <atomic>
#include <optional>

#include "cpu/kernels.h"
#include "io/job.h"

namespace shardsmith {

// Shared with the thread that watches a running job.
struct Control {
  std::atomic<bool> stop{false};
  std::atomic<uint64_t> bytes_written{0};
};

struct Outcome {
  std::optional<Failure> failure;
  std::vector<uint32_t> raw_crcs;  // One for each checksummed range: see cpu/crc32.h.
  std::vector<float> drift;        // For each task, the largest difference from a replica.
};

// Runs a job that passed `validate`, and returns when all its threads have ended.
Outcome run(const Job& job, const Kernels& kernels, Control& control);

}  // namespace shardsmith

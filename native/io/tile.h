// One thread's work on one tile: gather it from the sources, compare replicas, cast, checksum and scatter.
#pragma once

#include <atomic>
#include <memory>

#include "io/runs.h"

namespace shardsmith {

class TileMover {
 public:
  static constexpr size_t kBuffers = 3;

  // No tile may take more than `capacity` bytes, in either of its types.
  TileMover(const Job& job, const Kernels& kernels, FileTable& files, std::atomic<uint32_t>* raw_crcs,
            size_t capacity);

  // Returns the largest difference between the tile and its replicas. Throws Failure.
  float move(size_t task_index, const Box& tile);

 private:
  void read_ahead(const Task& task, const Extent& source, const Box& tile);
  void scatter(const Extent& target, const View& view);
  float compare(size_t task_index, size_t replica_index, const View& view);
  View cast(size_t task_index, const View& view);

  const Job& job_;
  const Kernels& kernels_;
  FileTable& files_;
  std::atomic<uint32_t>* raw_crcs_;
  std::unique_ptr<uint8_t[]> memory_;
  uint8_t* tile_;     // The tile as read.
  uint8_t* second_;   // A replica, then the tile after its cast.
  uint8_t* staging_;  // One extent's part of the tile, in the order of its file.
};

}  // namespace shardsmith

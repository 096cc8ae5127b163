// One thread's work on one tile: gather it from the sources, compare replicas, cast, checksum and scatter.
#pragma once

#include <atomic>
#include <memory>

#include "cpu/kernels.h"
#include "io/files.h"
#include "io/job.h"

namespace shardsmith {

// True if the rows of `extent` lie across its file, so that moving it is a transposition.
bool is_transposed(const Extent& extent);

class TileMover {
 public:
  static constexpr size_t kBuffers = 3;

  // No tile may take more than `capacity` bytes, in either of its types.
  TileMover(const Job& job, const Kernels& kernels, FileTable& files, std::atomic<uint32_t>* raw_crcs,
            size_t capacity);

  // Returns the largest difference between the tile and its replicas. Throws Failure.
  float move(size_t task_index, const Box& tile);

 private:
  // A dense row-major matrix in memory that holds `box`.
  struct View {
    uint8_t* data;
    Box box;
    size_t element_size;

    size_t pitch() const { return box.cols * element_size; }
    uint8_t* at(uint64_t row, uint64_t col) const {
      return data + (row - box.row) * pitch() + (col - box.col) * element_size;
    }
  };

  void gather(const Extent& source, const View& view);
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

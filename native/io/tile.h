// One thread's work on one tile: gather it from the sources, compare replicas, cast, checksum and scatter.
#pragma once

#include <atomic>
#include <memory>

#include "io/runs.h"

namespace shardsmith {

constexpr size_t kPage = 4096;

// Rounds a side of what is transposed down to whole cache lines and whole squares of the kernel.
constexpr uint64_t trimmed(uint64_t side) { return side > 32 ? side / 32 * 32 : side; }

class TileMover {
 public:
  // One thread's memory, in bytes. Both are whole pages.
  struct Room {
    size_t tiles, staging;
  };

  // How many tiles it holds at once: a replica or a cast needs a second.
  static size_t copies(const Task& task) {
    return task.from != task.to || task.first_replica < task.first_target ? 2 : 1;
  }

  // The copies of a tile, in the wider of its types, must fit `room.tiles`.
  TileMover(const Job& job, const Kernels& kernels, FileTable& files, std::atomic<uint32_t>* raw_crcs,
            Room room);
  ~TileMover();

  // Returns the largest difference between the tile and its replicas. Throws Failure.
  float move(size_t task_index, const Box& tile);

 private:
  void read_ahead(const Task& task, const Extent& source, const Box& tile);
  template <class Visit>
  void for_each_piece(const Extent& extent, const View& view, Visit visit) const;
  void read(const Extent& source, const View& view);
  void write(const Extent& target, const View& view);
  void scatter(const Extent& target, const View& view);
  void add_to_checksum(const Extent& extent, const View& piece, HeldLines held);
  float compare(size_t task_index, size_t replica_index, const View& view);
  View cast(size_t task_index, const View& view);

  const Job& job_;
  const Kernels& kernels_;
  FileTable& files_;
  std::atomic<uint32_t>* raw_crcs_;
  const Room room_;
  std::unique_ptr<uint8_t[]> memory_;
  uint8_t* tile_;     // The tile as read.
  uint8_t* second_;   // A replica, then the tile after its cast.
  uint8_t* staging_;  // A piece of one extent's part of the tile, in the order of its file.
};

}  // namespace shardsmith

// Positioned reads and writes on a job's files, with a bounded number of descriptors.
#pragma once

#include <mutex>
#include <vector>

#include "io/job.h"

namespace shardsmith {

class FileTable {
 public:
  // Keeps one file open while it lives. Its methods throw Failure.
  class Lease {
   public:
    Lease(FileTable& table, size_t file);
    ~Lease();
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;

    void read(uint64_t offset, uint8_t* to, size_t size) const;
    void write(uint64_t offset, const uint8_t* from, size_t size) const;

   private:
    FileTable& table_;
    size_t file_;
    uint8_t* memory_;
    int descriptor_ = -1;
  };

  explicit FileTable(const std::vector<File>& files) : files_(files), states_(files.size()) {}
  ~FileTable();

  // Closes every file that is not in use. Network file systems report failed writes here.
  void close_idle();

 private:
  struct State {
    int descriptor = -1;
    size_t users = 0;
  };

  int acquire(size_t file);
  void release(size_t file);
  void close_idle_locked();

  const std::vector<File>& files_;
  std::vector<State> states_;
  size_t open_count_ = 0;
  std::mutex mutex_;
};

}  // namespace shardsmith

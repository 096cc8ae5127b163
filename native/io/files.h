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
    void compare(uint64_t offset, const uint8_t* expected, size_t size) const;

    FileTable& table_;
    size_t file_;
    uint8_t* memory_;
    const Remote* remote_;
    int descriptor_ = -1;
  };

  explicit FileTable(std::vector<File> files = {}) : files_(std::move(files)), states_(files_.size()) {}
  ~FileTable();

  const std::vector<File>& files() const { return files_; }

  // Returns the file's number. A table is not added to while another thread opens or reads one of its files.
  size_t add(File file) {
    files_.push_back(std::move(file));
    states_.emplace_back();
    return files_.size() - 1;
  }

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

  std::vector<File> files_;
  std::vector<State> states_;
  size_t open_count_ = 0;
  std::mutex mutex_;
};

}  // namespace shardsmith

// A transfer job: matrices that lie in pieces in some files, to be laid in other pieces in other files.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "cpu/dtype.h"

namespace shardsmith {

struct Box {
  uint64_t row = 0, col = 0, rows = 0, cols = 0;

  uint64_t area() const { return rows * cols; }

  Box intersect(const Box& other) const {
    const uint64_t top = std::max(row, other.row), bottom = std::min(row + rows, other.row + other.rows);
    const uint64_t left = std::max(col, other.col), right = std::min(col + cols, other.col + other.cols);
    return top < bottom && left < right ? Box{top, left, bottom - top, right - left} : Box{};
  }
};

class Derived;

// A source that is not on this machine.
class Remote {
 public:
  virtual ~Remote() = default;
  // Waits for up to `size` bytes, and returns how many came. None means failure. Any thread may call it.
  virtual size_t read_some(uint64_t offset, uint8_t* to, size_t size) const = 0;
};

// A file that exists at its full size, or what stands in for one: memory, a derived matrix or a remote file.
struct File {
  std::string path;
  uint8_t* memory = nullptr;
  uint64_t size = 0;
  bool writable = false;
  std::shared_ptr<const Derived> derived{};
  bool compares = false;  // It holds what would be written already. A write only makes sure of that.
  std::shared_ptr<const Remote> remote{};
};

// Where a box of a matrix lies in a file. `offset` is in bytes and the strides are in elements.
struct Extent {
  Box box;
  size_t file = 0;
  uint64_t offset = 0, row_stride = 0, col_stride = 0;
  int64_t checksum = -1;  // The checksummed range that it is part of, if any.
  int strand =
      -1;  // In a woven task: the one strand that it holds rows of, if any. `box` then counts those rows.
};

// One matrix. Its extents are consecutive in the job: sources, which tile `box`; then replicas, which are
// compared with them; then targets.
//
// Matrices that alternate row by row in some file are woven into one, so that the file is read or written
// whole. Row r of the task is then row r / strands of strand r % strands. A woven task has no replicas.
struct Task {
  Box box;
  DType from = DType::F32, to = DType::F32;
  size_t first_source = 0, first_replica = 0, first_target = 0, end = 0;
  uint64_t strands = 1;

  // A box of the task, whose rows are whole turns of the strands, as `extent` counts its rows.
  Box seen_by(const Extent& extent, const Box& part) const {
    return extent.strand < 0 ? part : Box{part.row / strands, part.col, part.rows / strands, part.cols};
  }
};

// Shared with src/addon/weave.ts.
constexpr uint64_t kMaxStrands = 8;

// A range of a file whose CRC-32 is wanted. What no extent covers counts as zeros.
struct Checksum {
  uint64_t offset = 0, size = 0;
};

// Above what the options allow.
constexpr size_t kMaxThreads = 1024;

struct Job {
  std::vector<File> files;
  std::vector<Extent> extents;
  std::vector<Task> tasks;
  std::vector<Checksum> checksums;
  bool tolerate_drift = false;  // Measure how far replicas differ instead of failing.
  size_t threads = 1;
  size_t buffer_bytes = 0;  // For all threads together.
};

// Why a job stopped. The numbers are shared with src/addon/job.ts.
struct Failure {
  enum class Kind {
    Cancelled = 0,
    System = 1,
    Truncated = 2,
    Replica = 3,
    Overflow = 4,
    BadScale = 5,
    BadGroup = 6,
    NotFinite = 7,
    Differs = 8
  };
  Kind kind = Kind::Cancelled;
  size_t file = 0;
  int error_number = 0;
  size_t task = 0, replica = 0;
  uint64_t row = 0, col = 0;
  float value = 0, other_value = 0;
};

// Throws std::invalid_argument unless every access of the job stays inside its file and its sources tile it.
void validate(const Job& job);

// The same for the `count` extents that one box is read from.
void validate_sources(const Box& box, DType type, const Extent* sources, size_t count,
                      const std::vector<File>& files);

}  // namespace shardsmith

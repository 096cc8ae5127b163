// Seeded jobs for the tile engine. Each file is an allocation of exactly its size, so that AddressSanitizer
// sees any access that leaves it.
#pragma once

#include <deque>
#include <random>

#include "io/job.h"
#include "lora/merged.h"
#include "quant/decode.h"

namespace shardsmith::tests {

class RandomJob {
 public:
  explicit RandomJob(unsigned seed) : generator_(seed) {
    job.threads = 1 + below(3);
    job.buffer_bytes = below(64 << 10);  // So little that a small matrix is many tiles.
  }

  Job job;

  uint64_t below(uint64_t count) { return generator_() % count; }

  template <class Enum>
  Enum one_of(uint64_t count) {
    return static_cast<Enum>(below(count));
  }

  // A number that is nearly right, or at the edge of what the addon lets through.
  void damage(uint64_t& number) {
    const uint64_t values[] = {0,          1,          number + 1, number - (number > 0),
                               2 * number, number / 2, below(200), 1ull << 31,
                               1ull << 32, 1ull << 53};
    number = std::min<uint64_t>(values[below(std::size(values))], 1ull << 53);
  }

  // Bytes below `most`. Below 0x40 they are finite in every type, and fit FP16.
  size_t add_file(uint64_t size, bool writable, unsigned most = 0x40) {
    std::vector<uint8_t>& bytes = memory_.emplace_back(size);
    uint32_t state = generator_();
    if (!writable) {
      for (uint8_t& byte : bytes) byte = ((state = state * 1664525 + 1013904223) >> 24) % most;
    }
    job.files.push_back({"", bytes.data(), size, writable});
    return job.files.size() - 1;
  }

  // Cuts a box into pieces, each in a file of its own: dense, padded, spaced or transposed.
  void lay_out(const Box& box, DType type, bool writable, std::vector<Extent>& extents, int strand = -1) {
    if (const uint64_t rows = below(2 * box.rows); rows > 0 && rows < box.rows / 2) {
      lay_out({box.row, box.col, rows, box.cols}, type, writable, extents, strand);
      return lay_out({box.row + rows, box.col, box.rows - rows, box.cols}, type, writable, extents, strand);
    }
    if (const uint64_t cols = below(2 * box.cols); cols > 0 && cols < box.cols / 2) {
      lay_out({box.row, box.col, box.rows, cols}, type, writable, extents, strand);
      return lay_out({box.row, box.col + cols, box.rows, box.cols - cols}, type, writable, extents, strand);
    }
    const bool across = type != DType::Byte && below(3) == 0;
    const uint64_t step = type != DType::Byte && below(4) == 0 ? 2 : 1;
    const uint64_t pitch = step * (across ? box.rows : box.cols) + below(2) * below(9);
    Extent extent{box, 0, below(9), across ? step : pitch, across ? pitch : step, -1, strand};
    const uint64_t last = (box.rows - 1) * extent.row_stride + (box.cols - 1) * extent.col_stride;
    const uint64_t size = extent.offset + (last + 1) * size_of(type);
    extent.file = add_file(size, writable);
    if (writable) {
      extent.checksum = job.checksums.size();
      job.checksums.push_back({0, size});
    }
    extents.push_back(extent);
  }

  // A task between stored files, which may be woven.
  void add_task() {
    const uint64_t strands = below(3) == 0 ? 2 + below(2) : 1;
    Task task{{strands * below(3), below(3), strands * (1 + below(60)), 1 + below(90)}};
    task.from = one_of<DType>(kDTypeCount + 1);
    task.to = task.from == DType::Byte ? task.from : one_of<DType>(kDTypeCount);
    task.strands = strands;
    task.first_source = job.extents.size();
    add_side(task, task.from, false);
    task.first_replica = job.extents.size();
    if (strands == 1 && below(3) == 0) job.extents.push_back(Extent(job.extents.back()));
    finish(task);
  }

  // A task that reads all of a derived file.
  void add_task_from(std::shared_ptr<const Derived> derived) {
    const Box box{0, 0, derived->rows, derived->cols};
    job.files.push_back({"", nullptr, box.area() * sizeof(float), false, std::move(derived)});
    Task task{box, DType::F32, DType::F32, job.extents.size(), job.extents.size() + 1};
    job.extents.push_back({box, job.files.size() - 1, 0, box.cols, 1});
    finish(task);
  }

  // Each array is in a file that is just large enough.
  PackedLayout packed_layout() {
    using Layout = PackedLayout;
    Layout layout{one_of<Layout::Gives>(3),
                  1 + below(40),
                  1 + below(150),
                  one_of<CodeType>(6),
                  one_of<Layout::Packing>(4),
                  {},
                  0,
                  1 + below(2) * below(9),
                  1 + below(70),
                  {},
                  one_of<Layout::ScaleType>(5),
                  below(2) == 0,
                  static_cast<float>(below(2))};
    layout.pitch = layout.cols;
    const auto place = [&](const ByteGrid& grid) {
      return Layout::Place{add_file((grid.rows - 1) * grid.pitch + grid.row_bytes, false), 0};
    };
    layout.codes = place(layout.code_grid());
    layout.scales = place(layout.scale_grid());
    if (below(2) == 0) {
      layout.zeros.emplace();
      layout.zero_packing = one_of<Layout::ZeroPacking>(4);
      layout.zeros = place(layout.zero_grid());
    }
    if (below(4) == 0) layout.groups = {add_file(4 * layout.cols, false, 1 + below(2)), 0};
    if (below(4) == 0) layout.global = {{add_file(4, false), 0}, DType::F32};
    if (below(4) == 0) layout.columns = {{add_file(2 * layout.cols, false), 0}, DType::BF16};
    return layout;
  }

  Merge merge() {
    const uint64_t rows = 1 + below(40), cols = 1 + below(70), rank = 1 + below(9), step = 1 + below(2);
    return {operand(rows, cols), operand(rows, rank * step), operand(rank, cols), below(step), step, 0.5f};
  }

 private:
  void add_side(const Task& task, DType type, bool writable) {
    if (task.strands == 1 || below(2) == 0) return lay_out(task.box, type, writable, job.extents);
    const Box box{task.box.row / task.strands, task.box.col, task.box.rows / task.strands, task.box.cols};
    for (uint64_t strand = 0; strand < task.strands; ++strand)
      lay_out(box, type, writable, job.extents, strand);
  }

  void finish(Task task) {
    task.first_target = job.extents.size();
    add_side(task, task.to, true);
    task.end = job.extents.size();
    job.tasks.push_back(task);
  }

  Operand operand(uint64_t rows, uint64_t cols) {
    Operand made{rows, cols, one_of<DType>(kDTypeCount), {}};
    lay_out({0, 0, rows, cols}, made.type, false, made.extents);
    return made;
  }

  std::mt19937 generator_;
  std::deque<std::vector<uint8_t>> memory_;
};

}  // namespace shardsmith::tests

#include "io/tile.h"

#include <cmath>
#include <limits>

#include "cpu/crc32.h"

namespace shardsmith {
namespace {

constexpr size_t kPage = 4096;

// A part of an extent as its file has it: `lines` lines of `length` elements. Steps are in bytes.
struct Lines {
  uint64_t offset, lines, length, line_step, element_step;
};

Lines lines_of(const Extent& extent, const Box& part, size_t element_size) {
  const uint64_t row_step = extent.row_stride * element_size, col_step = extent.col_stride * element_size;
  const uint64_t offset =
      extent.offset + (part.row - extent.box.row) * row_step + (part.col - extent.box.col) * col_step;
  return is_transposed(extent) ? Lines{offset, part.cols, part.rows, col_step, row_step}
                               : Lines{offset, part.rows, part.cols, row_step, col_step};
}

// Calls visit(file offset, offset among the packed lines, size) for each contiguous run.
template <class Visit>
void for_each_run(const Lines& part, size_t element_size, Visit visit) {
  const size_t line_size = part.length * element_size;
  const bool dense_lines = part.element_step == element_size || part.length == 1;
  if (dense_lines && (part.line_step == line_size || part.lines == 1)) {
    return visit(part.offset, 0, part.lines * line_size);
  }
  const size_t run = dense_lines ? line_size : element_size;
  for (size_t line = 0; line < part.lines; ++line) {
    for (size_t i = 0; i * run < line_size; ++i) {
      visit(part.offset + line * part.line_step + i * part.element_step, line * line_size + i * run, run);
    }
  }
}

void copy_rows(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
               size_t size) {
  for (size_t row = 0; row < rows; ++row) std::memcpy(to + row * to_pitch, from + row * from_pitch, size);
}

// The raw CRC of runs that come in order, counted as if zeros lay between them.
class RunCrc {
 public:
  explicit RunCrc(const Kernels& kernels) : kernels_(kernels) {}

  void add(uint64_t offset, const uint8_t* data, size_t size) {
    if (raw_ != 0) skip_to(offset);
    raw_ = kernels_.crc32(raw_, data, size);
    position_ = offset + size;
  }

  uint32_t finish(uint64_t end) {
    skip_to(end);
    return raw_;
  }

 private:
  void skip_to(uint64_t offset) {
    if (offset - position_ != gap_) {  // Runs are evenly spaced, so the last shift nearly always serves.
      gap_ = offset - position_;
      shift_ = crc_shift(gap_);
    }
    raw_ = crc_multiply(shift_, raw_);
  }

  const Kernels& kernels_;
  uint32_t raw_ = 0, shift_ = crc_power(0);
  uint64_t position_ = 0, gap_ = 0;
};

}  // namespace

bool is_transposed(const Extent& extent) {
  return extent.box.rows > 1 && extent.box.cols > 1 && extent.row_stride < extent.col_stride;
}

TileMover::TileMover(const Job& job, const Kernels& kernels, FileTable& files,
                     std::atomic<uint32_t>* raw_crcs, size_t capacity)
    : job_(job), kernels_(kernels), files_(files), raw_crcs_(raw_crcs) {
  const size_t stride = (capacity + kPage - 1) / kPage * kPage;
  memory_.reset(new uint8_t[kBuffers * stride + kPage]);
  tile_ = memory_.get() + kPage - reinterpret_cast<uintptr_t>(memory_.get()) % kPage;
  second_ = tile_ + stride;
  staging_ = second_ + stride;
}

float TileMover::move(size_t task_index, const Box& tile) {
  const Task& task = job_.tasks[task_index];
  const View view{tile_, tile, size_of(task.from)};
  for (size_t i = task.first_source; i < task.first_replica; ++i) gather(job_.extents[i], view);
  float drift = 0;
  for (size_t i = task.first_replica; i < task.first_target; ++i) {
    drift = std::max(drift, compare(task_index, i, view));
  }
  const View result = task.from == task.to ? view : cast(task_index, view);
  for (size_t i = task.first_target; i < task.end; ++i) scatter(job_.extents[i], result);
  return drift;
}

void TileMover::gather(const Extent& source, const View& view) {
  const Box part = source.box.intersect(view.box);
  if (part.area() == 0) return;
  const Lines lines = lines_of(source, part, view.element_size);
  const size_t line_size = lines.length * view.element_size;
  uint8_t* const corner = view.at(part.row, part.col);
  const bool in_place = !is_transposed(source) && part.cols == view.box.cols;
  uint8_t* const packed = in_place ? corner : staging_;

  const FileTable::Lease file(files_, source.file);
  for_each_run(lines, view.element_size,
               [&](uint64_t offset, size_t at, size_t size) { file.read(offset, packed + at, size); });

  if (is_transposed(source)) {
    kernels_.transpose(packed, line_size, corner, view.pitch(), lines.lines, lines.length, view.element_size);
  } else if (!in_place) {
    copy_rows(packed, line_size, corner, view.pitch(), lines.lines, line_size);
  }
}

void TileMover::scatter(const Extent& target, const View& view) {
  const Box part = target.box.intersect(view.box);
  if (part.area() == 0) return;
  const Lines lines = lines_of(target, part, view.element_size);
  const size_t line_size = lines.length * view.element_size;
  uint8_t* const corner = view.at(part.row, part.col);
  const bool in_place = !is_transposed(target) && part.cols == view.box.cols;
  uint8_t* const packed = in_place ? corner : staging_;

  if (is_transposed(target)) {
    kernels_.transpose(corner, view.pitch(), packed, line_size, part.rows, part.cols, view.element_size);
  } else if (!in_place) {
    copy_rows(corner, view.pitch(), packed, line_size, lines.lines, line_size);
  }

  const FileTable::Lease file(files_, target.file);
  RunCrc crc(kernels_);
  for_each_run(lines, view.element_size, [&](uint64_t offset, size_t at, size_t size) {
    if (target.checksum >= 0) crc.add(offset, packed + at, size);
    file.write(offset, packed + at, size);
  });
  if (target.checksum >= 0) {
    const Checksum& range = job_.checksums[target.checksum];
    raw_crcs_[target.checksum].fetch_xor(crc.finish(range.offset + range.size), std::memory_order_relaxed);
  }
}

float TileMover::compare(size_t task_index, size_t replica_index, const View& view) {
  const Task& task = job_.tasks[task_index];
  const Extent& replica = job_.extents[replica_index];
  const View copy{second_, replica.box.intersect(view.box), view.element_size};
  gather(replica, copy);
  const Box& part = copy.box;
  if (part.cols == view.box.cols &&
      std::memcmp(view.at(part.row, part.col), copy.data, part.area() * view.element_size) == 0) {
    return 0;
  }

  float drift = 0;
  for (uint64_t row = part.row; row < part.row + part.rows; ++row) {
    if (std::memcmp(view.at(row, part.col), copy.at(row, part.col), copy.pitch()) == 0) continue;
    for (uint64_t col = part.col; col < part.col + part.cols; ++col) {
      if (std::memcmp(view.at(row, col), copy.at(row, col), view.element_size) == 0) continue;
      const float value = load_element(view.at(row, col), 0, task.from);
      const float other = load_element(copy.at(row, col), 0, task.from);
      if (!job_.tolerate_drift) {
        throw Failure{Failure::Kind::Replica,
                      0,
                      0,
                      task_index,
                      replica_index - task.first_replica,
                      row,
                      col,
                      value,
                      other};
      }
      const float difference = std::fabs(value - other);
      drift = std::isnan(difference) ? std::numeric_limits<float>::infinity() : std::max(drift, difference);
    }
  }
  return drift;
}

TileMover::View TileMover::cast(size_t task_index, const View& view) {
  const Task& task = job_.tasks[task_index];
  const Box& tile = view.box;
  if (kernels_.cast(view.data, task.from, second_, task.to, tile.area()))
    return {second_, tile, size_of(task.to)};
  size_t i = 0;
  while (i + 1 < tile.area() && !overflows(load_element(view.data, i, task.from), task.to)) ++i;
  throw Failure{Failure::Kind::Overflow,
                0,
                0,
                task_index,
                0,
                tile.row + i / tile.cols,
                tile.col + i % tile.cols,
                load_element(view.data, i, task.from)};
}

}  // namespace shardsmith

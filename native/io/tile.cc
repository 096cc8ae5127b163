#include "io/tile.h"

#include <sys/mman.h>

#include <cmath>
#include <limits>

#include "cpu/crc32.h"
#include "io/derived.h"

namespace shardsmith {
namespace {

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

// The tile as an extent counts its rows: all of it, or one strand.
View seen_by(const Task& task, const Extent& extent, const View& tile) {
  if (extent.strand < 0) return tile;
  return {tile.data + extent.strand * tile.pitch(), task.seen_by(extent, tile.box), tile.element_size,
          task.strands * tile.stride};
}

}  // namespace

TileMover::TileMover(const Job& job, const Kernels& kernels, FileTable& files,
                     std::atomic<uint32_t>* raw_crcs, Room room)
    : job_(job), kernels_(kernels), files_(files), raw_crcs_(raw_crcs), room_(room) {
  memory_.reset(new uint8_t[room.tiles + room.staging + kPage]);
  tile_ = memory_.get() + kPage - reinterpret_cast<uintptr_t>(memory_.get()) % kPage;
  second_ = tile_ + room.tiles / 2;
  staging_ = tile_ + room.tiles;
#ifdef MADV_HUGEPAGE
  // A transposition touches a page for each row. It is only a hint.
  madvise(tile_, room.tiles, MADV_HUGEPAGE);
#endif
}

// The allocator would keep these pages for each thread that ever ran a job.
TileMover::~TileMover() {
  constexpr uintptr_t kLargestPage = 64 << 10;  // Whole ones only, or a neighbour's bytes would go too.
  const uintptr_t begin =
      (reinterpret_cast<uintptr_t>(tile_) + kLargestPage - 1) / kLargestPage * kLargestPage;
  const uintptr_t end = reinterpret_cast<uintptr_t>(staging_) / kLargestPage * kLargestPage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_DONTNEED);
}

float TileMover::move(size_t task_index, const Box& tile) {
  const Task& task = job_.tasks[task_index];
  const View view{tile_, tile, size_of(task.from)};
  for (size_t i = task.first_source; i < task.first_replica; ++i) {
    read_ahead(task, job_.extents[i], tile);
    read(job_.extents[i], seen_by(task, job_.extents[i], view));
  }
  float drift = 0;
  for (size_t i = task.first_replica; i < task.first_target; ++i) {
    drift = std::max(drift, compare(task_index, i, view));
  }
  const View result = task.from == task.to ? view : cast(task_index, view);
  for (size_t i = task.first_target; i < task.end; ++i)
    write(job_.extents[i], seen_by(task, job_.extents[i], result));
  return drift;
}

// Tiles as wide as their task follow each other down it.
void TileMover::read_ahead(const Task& task, const Extent& source, const Box& tile) {
  if (tile.cols != task.box.cols || !reads_ahead(source, tile, job_.files)) return;
  const auto from_tile = [&](uint64_t rows) {
    return *in_derived(source, source.box.intersect({tile.row, tile.col, rows, tile.cols}), job_.files);
  };
  job_.files[source.file].derived->read_ahead(files_, from_tile(tile.rows),
                                              from_tile(task.box.row + task.box.rows - tile.row));
}

// What is rearranged on its way passes through the staging buffer a few lines at a time, and so stays in the
// cache.
template <class Visit>
void TileMover::for_each_piece(const Extent& extent, const View& view, Visit visit) const {
  const Box part = extent.box.intersect(view.box);
  if (part.area() == 0) return;
  const bool across = is_transposed(extent);
  if (!across && view.is_contiguous(part)) return visit(view.crop(part));
  const uint64_t elements = room_.staging / view.element_size;
  const uint64_t length = std::min(across ? part.rows : part.cols, elements);
  const uint64_t rows = across ? length : elements / length,
                 cols = across ? trimmed(elements / length) : length;
  for (uint64_t row = 0; row < part.rows; row += rows) {
    for (uint64_t col = 0; col < part.cols; col += cols) {
      visit(view.crop(part.intersect({part.row + row, part.col + col, rows, cols})));
    }
  }
}

void TileMover::read(const Extent& source, const View& view) {
  for_each_piece(source, view, [&](const View& piece) {
    add_to_checksum(source, piece, gather(kernels_, files_, source, piece, staging_));
  });
}

void TileMover::write(const Extent& target, const View& view) {
  for_each_piece(target, view, [&](const View& piece) { scatter(target, piece); });
}

void TileMover::scatter(const Extent& target, const View& view) {
  const Box& part = view.box;
  const Lines lines = lines_of(target, part, view.element_size);
  const size_t line_size = lines.length * view.element_size;
  uint8_t* const corner = view.data;
  const bool in_place = !is_transposed(target) && view.is_contiguous(part);
  uint8_t* const packed = in_place ? corner : staging_;

  if (is_transposed(target)) {
    kernels_.transpose(corner, view.pitch(), packed, line_size, part.rows, part.cols, view.element_size);
  } else if (!in_place) {
    copy_rows(corner, view.pitch(), packed, line_size, lines.lines, line_size);
  }

  add_to_checksum(target, view, {packed, line_size});
  const FileTable::Lease file(files_, target.file);
  for_each_run(lines, view.element_size,
               [&](uint64_t offset, size_t at, size_t size) { file.write(offset, packed + at, size); });
}

void TileMover::add_to_checksum(const Extent& extent, const View& piece, HeldLines held) {
  if (extent.checksum < 0) return;
  const Lines lines = lines_of(extent, piece.box, piece.element_size);
  const size_t line_size = lines.length * piece.element_size;
  RunCrc crc(kernels_);
  for_each_run(lines, piece.element_size, [&](uint64_t offset, size_t at, size_t size) {
    crc.add(offset, held.data + at / line_size * held.pitch + at % line_size, size);
  });
  const Checksum& range = job_.checksums[extent.checksum];
  raw_crcs_[extent.checksum].fetch_xor(crc.finish(range.offset + range.size), std::memory_order_relaxed);
}

float TileMover::compare(size_t task_index, size_t replica_index, const View& view) {
  const Task& task = job_.tasks[task_index];
  const Extent& replica = job_.extents[replica_index];
  const View copy{second_, replica.box.intersect(view.box), view.element_size};
  read(replica, copy);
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

View TileMover::cast(size_t task_index, const View& view) {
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

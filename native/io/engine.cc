#include "io/engine.h"

#include <cerrno>
#include <cmath>
#include <system_error>
#include <thread>

#include "io/tile.h"

namespace shardsmith {
namespace {

// A tile stays in a core's cache from its read to its write. One that is transposed is larger, since one of
// its sides is read or written in short runs, and there system calls cost more than cache misses.
constexpr size_t kTileBytes = 512 << 10;
constexpr size_t kTransposedTileBytes = 16 << 20;
constexpr size_t kStagingBytes = 512 << 10;
constexpr size_t kLeastThreadBytes = 3 * kPage;

TileMover::Room room_within(size_t bytes) {
  const size_t pages = std::max(bytes, kLeastThreadBytes) / kPage;
  const size_t staging = std::min(pages / 3 * kPage, kStagingBytes);
  return {std::min(pages * kPage - staging, kTransposedTileBytes), staging};
}

uint64_t divide_up(uint64_t a, uint64_t b) { return (a + b - 1) / b; }

struct TileShape {
  uint64_t rows, cols;
};

// Long in the direction in which the targets are contiguous, because short writes cost more than short reads.
TileShape tile_shape(const Job& job, const Task& task, size_t room) {
  const auto any_transposed = [&](size_t begin, size_t end) {
    return std::any_of(job.extents.begin() + begin, job.extents.begin() + end, [&](const Extent& extent) {
      return lies_across(extent, job.files) && !reads_ahead(extent, task.box, job.files);
    });
  };
  const bool transposes = any_transposed(task.first_source, task.end);
  const size_t bytes =
      std::min(room / TileMover::copies(task), transposes ? kTransposedTileBytes : kTileBytes);
  const uint64_t elements = bytes / std::max(size_of(task.from), size_of(task.to));
  const uint64_t longest = transposes ? static_cast<uint64_t>(4 * std::sqrt(elements)) : elements;
  const uint64_t turn = task.strands;
  // A remote source must be read in the order of its bytes, or the same ones are fetched again and again.
  if (const Extent& source = job.extents[task.first_source]; transposes && job.files[source.file].remote) {
    if (is_transposed(source)) {
      const uint64_t rows = std::min(task.box.rows, elements) / turn * turn;
      return {rows, elements / rows};
    }
    const uint64_t cols = std::min(task.box.cols, elements / turn);
    return {elements / cols / turn * turn, cols};
  }
  if (any_transposed(task.first_target, task.end)) {
    const uint64_t rows = std::min(task.box.rows, longest) / turn * turn;
    return {rows, trimmed(elements / rows)};
  }
  const uint64_t cols = std::min({task.box.cols, longest, elements / turn});
  const uint64_t turns = elements / cols / turn;
  return {(transposes ? trimmed(turns) : turns) * turn, cols};
}

// Numbers the tiles of all tasks in one sequence.
class Tiling {
 public:
  Tiling(const Job& job, size_t room) : job_(job) {
    for (const Task& task : job.tasks) {
      const TileShape shape = tile_shape(job, task, room);
      shapes_.push_back(shape);
      starts_.push_back(size() + divide_up(task.box.rows, shape.rows) * divide_up(task.box.cols, shape.cols));
    }
  }

  uint64_t size() const { return starts_.back(); }

  size_t task_of(uint64_t index) const {
    return std::upper_bound(starts_.begin(), starts_.end(), index) - starts_.begin() - 1;
  }

  Box tile(size_t task, uint64_t index) const {
    const Box& whole = job_.tasks[task].box;
    const TileShape shape = shapes_[task];
    const uint64_t across = divide_up(whole.cols, shape.cols), local = index - starts_[task];
    return whole.intersect({whole.row + local / across * shape.rows, whole.col + local % across * shape.cols,
                            shape.rows, shape.cols});
  }

 private:
  const Job& job_;
  std::vector<TileShape> shapes_;
  std::vector<uint64_t> starts_{0};
};

// Bytes that go nowhere are read for their checksum, and count as they are read.
uint64_t bytes_written(const Job& job, const Task& task, const Box& tile) {
  if (task.from == DType::Byte && task.first_target == task.end) return tile.area();
  uint64_t elements = 0;
  for (size_t i = task.first_target; i < task.end; ++i) {
    elements += job.extents[i].box.intersect(task.seen_by(job.extents[i], tile)).area();
  }
  return elements * size_of(task.to);
}

// Each thread starts on its own stretch of the tiles and then helps with the others'. Reads stay sequential,
// and threads mostly write to different files, which matters because writes to one file take turns.
struct alignas(64) Stretch {
  std::atomic<uint64_t> next{0};
  uint64_t end = 0;
};

class Run {
 public:
  Run(const Job& job, const Kernels& kernels, Control& control)
      : job_(job),
        kernels_(kernels),
        control_(control),
        threads_(std::clamp<size_t>(job.buffer_bytes / kLeastThreadBytes, 1, job.threads)),
        room_(room_within(job.buffer_bytes / threads_)),
        tiling_(job, room_.tiles),
        stretches_(std::clamp<uint64_t>(tiling_.size(), 1, threads_)),
        files_(job.files),
        raw_crcs_(job.checksums.size()) {
    for (size_t i = 0; i < stretches_.size(); ++i) {
      stretches_[i].next = tiling_.size() * i / stretches_.size();
      stretches_[i].end = tiling_.size() * (i + 1) / stretches_.size();
    }
    outcome_.drift.resize(job.tasks.size());
  }

  Outcome finish() {
    std::vector<std::thread> helpers;
    helpers.reserve(stretches_.size());
    try {
      for (size_t i = 1; i < stretches_.size(); ++i)
        helpers.emplace_back([this, i] { guard([&] { work(i); }); });
    } catch (const std::system_error&) {
      // The system allows no more threads. Those that started take over the other stretches.
    }
    guard([&] { work(0); });
    for (std::thread& helper : helpers) helper.join();
    guard([&] { files_.close_idle(); });
    outcome_.raw_crcs.assign(raw_crcs_.begin(), raw_crcs_.end());
    return std::move(outcome_);
  }

 private:
  void work(size_t own) {
    TileMover mover(job_, kernels_, files_, raw_crcs_.data(), room_);
    for (size_t turn = 0; turn < stretches_.size(); ++turn) {
      Stretch& stretch = stretches_[(own + turn) % stretches_.size()];
      for (uint64_t index; (index = stretch.next++) < stretch.end;) {
        if (control_.stop) throw Failure{Failure::Kind::Cancelled};
        const size_t task = tiling_.task_of(index);
        const Box tile = tiling_.tile(task, index);
        if (const float drift = mover.move(task, tile); drift > 0) {
          const std::lock_guard lock(mutex_);
          outcome_.drift[task] = std::max(outcome_.drift[task], drift);
        }
        control_.bytes_written += bytes_written(job_, job_.tasks[task], tile);
      }
    }
  }

  template <class Step>
  void guard(Step step) {
    try {
      step();
    } catch (const Failure& failure) {
      record(failure);
    } catch (const std::bad_alloc&) {
      record({Failure::Kind::System, 0, ENOMEM});
    }
  }

  // The first failure is the cause; it stops the other threads.
  void record(const Failure& failure) {
    const std::lock_guard lock(mutex_);
    if (!outcome_.failure) outcome_.failure = failure;
    control_.stop = true;
  }

  const Job& job_;
  const Kernels& kernels_;
  Control& control_;
  const size_t threads_;
  const TileMover::Room room_;
  const Tiling tiling_;
  std::vector<Stretch> stretches_;
  FileTable files_;
  std::vector<std::atomic<uint32_t>> raw_crcs_;
  std::mutex mutex_;
  Outcome outcome_;
};

}  // namespace

Outcome run(const Job& job, const Kernels& kernels, Control& control) {
  return Run(job, kernels, control).finish();
}

}  // namespace shardsmith

#include "io/job.h"

#include <stdexcept>

namespace shardsmith {
namespace {

__extension__ using Wide = unsigned __int128;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid transfer job: ") + what);
}

// The offset just past an extent's last byte. Inputs are below 2^53, so this cannot wrap.
Wide end_of(const Extent& extent, DType type) {
  const Wide last =
      Wide{extent.box.rows - 1} * extent.row_stride + Wide{extent.box.cols - 1} * extent.col_stride;
  return extent.offset + (last + 1) * size_of(type);
}

void validate_extent(const Job& job, const Extent& extent, DType type) {
  require(extent.box.rows > 0 && extent.box.cols > 0, "an extent is empty");
  require(extent.file < job.files.size(), "an extent names no file");
  require(end_of(extent, type) <= job.files[extent.file].size, "an extent leaves its file");
}

void validate_target(const Job& job, const Extent& target, DType type) {
  validate_extent(job, target, type);
  require(job.files[target.file].writable, "a target is not writable");
  if (target.checksum < 0) return;
  require(static_cast<size_t>(target.checksum) < job.checksums.size(), "a target names no checksum");
  const Checksum& range = job.checksums[target.checksum];
  require(target.offset >= range.offset && end_of(target, type) <= Wide{range.offset} + range.size,
          "a target leaves its checksummed range");
}

void validate_task(const Job& job, const Task& task) {
  require(task.end <= job.extents.size(), "a task has more extents than the job");
  const Wide area = Wide{task.box.rows} * task.box.cols;
  require(area > 0 && area < Wide{1} << 53, "a task is empty or too large");
  Wide covered = 0;
  for (size_t i = task.first_source; i < task.first_target; ++i) {
    validate_extent(job, job.extents[i], task.from);
    if (i < task.first_replica) covered += job.extents[i].box.intersect(task.box).area();
  }
  require(covered == area, "the sources do not tile a task");
  for (size_t i = task.first_target; i < task.end; ++i) validate_target(job, job.extents[i], task.to);
}

}  // namespace

void validate(const Job& job) {
  require(job.threads > 0, "no threads");
  for (const Task& task : job.tasks) validate_task(job, task);
}

}  // namespace shardsmith

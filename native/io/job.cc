#include "io/job.h"

#include <stdexcept>

namespace shardsmith {
namespace {

__extension__ using Wide = unsigned __int128;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid job: ") + what);
}

// The offset just past an extent's last byte. Inputs are below 2^53, so this cannot wrap.
Wide end_of(const Extent& extent, DType type) {
  const Wide last =
      Wide{extent.box.rows - 1} * extent.row_stride + Wide{extent.box.cols - 1} * extent.col_stride;
  return extent.offset + (last + 1) * size_of(type);
}

void validate_extent(const std::vector<File>& files, const Extent& extent, DType type) {
  require(extent.box.rows > 0 && extent.box.cols > 0, "an extent is empty");
  require(extent.file < files.size(), "an extent names no file");
  require(end_of(extent, type) <= files[extent.file].size, "an extent leaves its file");
}

void validate_target(const Job& job, const Extent& target, DType type) {
  validate_extent(job.files, target, type);
  require(job.files[target.file].writable, "a target is not writable");
  if (target.checksum < 0) return;
  require(static_cast<size_t>(target.checksum) < job.checksums.size(), "a target names no checksum");
  const Checksum& range = job.checksums[target.checksum];
  require(target.offset >= range.offset && end_of(target, type) <= Wide{range.offset} + range.size,
          "a target leaves its checksummed range");
}

void validate_task(const Job& job, const Task& task) {
  require(task.end <= job.extents.size(), "a task has more extents than the job");
  validate_sources(task.box, task.from, job.extents.data() + task.first_source,
                   task.first_replica - task.first_source, job.files);
  for (size_t i = task.first_replica; i < task.first_target; ++i)
    validate_extent(job.files, job.extents[i], task.from);
  for (size_t i = task.first_target; i < task.end; ++i) validate_target(job, job.extents[i], task.to);
}

}  // namespace

void validate_sources(const Box& box, DType type, const Extent* sources, size_t count,
                      const std::vector<File>& files) {
  const Wide area = Wide{box.rows} * box.cols;
  require(area > 0 && area < Wide{1} << 53, "a matrix is empty or too large");
  Wide covered = 0;
  for (size_t i = 0; i < count; ++i) {
    validate_extent(files, sources[i], type);
    covered += sources[i].box.intersect(box).area();
  }
  require(covered == area, "the sources do not tile a matrix");
}

void validate(const Job& job) {
  require(job.threads > 0, "no threads");
  for (const Task& task : job.tasks) validate_task(job, task);
}

}  // namespace shardsmith

#include "io/job.h"

#include <stdexcept>

#include "io/derived.h"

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

bool is_box_of(const Extent& extent, const Derived& derived) {
  const auto fits = [&](uint64_t rows, uint64_t row_stride, uint64_t cols, uint64_t col_stride) {
    return row_stride == derived.cols && col_stride == 1 && extent.offset % sizeof(float) == 0 &&
           extent.offset / sizeof(float) % derived.cols + cols <= derived.cols && rows <= derived.rows;
  };
  const Box& box = extent.box;
  return fits(box.rows, extent.row_stride, box.cols, extent.col_stride) ||
         fits(box.cols, extent.col_stride, box.rows, extent.row_stride);
}

void validate_extent(const std::vector<File>& files, const Extent& extent, DType type) {
  require(extent.box.rows > 0 && extent.box.cols > 0, "an extent is empty");
  require(type != DType::Byte || extent.col_stride == 1, "bytes are transposed");
  require(extent.file < files.size(), "an extent names no file");
  require(end_of(extent, type) <= files[extent.file].size, "an extent leaves its file");
  if (const auto& derived = files[extent.file].derived) {
    require(type == DType::F32 && is_box_of(extent, *derived), "an extent is no box of its derived matrix");
  }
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
  require(task.from == task.to || (task.from != DType::Byte && task.to != DType::Byte), "bytes are cast");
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
  for (const File& file : job.files) {
    if (file.derived) file.derived->validate(job.files);
  }
  for (const Task& task : job.tasks) validate_task(job, task);
}

}  // namespace shardsmith

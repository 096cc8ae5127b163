#include "io/job.h"

#include <stdexcept>
#include <utility>

#include "io/derived.h"
#include "io/lattice.h"
#include "io/runs.h"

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
  require(type != DType::Byte || (extent.col_stride == 1 && !is_transposed(extent)), "bytes are transposed");
  require(extent.file < files.size(), "an extent names no file");
  require(end_of(extent, type) <= files[extent.file].size, "an extent leaves its file");
  if (const auto& derived = files[extent.file].derived) {
    require(type == DType::F32 && is_lattice_of(extent, *derived),
            "an extent is no box of its derived matrix");
  }
}

void validate_checksum(const Job& job, const Extent& extent, DType type) {
  if (extent.checksum < 0) return;
  require(static_cast<size_t>(extent.checksum) < job.checksums.size(), "an extent names no checksum");
  const Checksum& range = job.checksums[extent.checksum];
  require(extent.offset >= range.offset && end_of(extent, type) <= Wide{range.offset} + range.size,
          "an extent leaves its checksummed range");
}

void validate_target(const Job& job, const Extent& target, DType type) {
  validate_extent(job.files, target, type);
  validate_checksum(job, target, type);
  require(job.files[target.file].writable, "a target is not writable");
}

void require_matrix(const Box& box) {
  const Wide area = Wide{box.rows} * box.cols;
  require(area > 0 && area < Wide{1} << 53, "a matrix is empty or too large");
}

// Areas that add up are not enough: an overlap could make up for a hole, whose memory would be written out
// unset. Count a box's top left and bottom right corners as +1 and the other two as -1. Boxes tile another
// exactly when their corners add up to its own.
void require_tiled(const Box& box, const std::vector<Box>& pieces) {
  std::vector<std::pair<uint64_t, uint64_t>> plus, minus;
  const auto add = [](const Box& part, auto& falling, auto& rising) {
    const uint64_t bottom = part.row + part.rows, right = part.col + part.cols;
    falling.insert(falling.end(), {{part.row, part.col}, {bottom, right}});
    rising.insert(rising.end(), {{part.row, right}, {bottom, part.col}});
  };
  add(box, minus, plus);
  for (const Box& piece : pieces) add(piece.intersect(box), plus, minus);
  std::sort(plus.begin(), plus.end());
  std::sort(minus.begin(), minus.end());
  require(plus == minus, "the sources do not tile a matrix");
}

// The rows of one strand that a box of a woven task holds, as the strand counts them.
Box in_strand(const Box& box, uint64_t strand, uint64_t strands) {
  const auto above = [&](uint64_t row) { return (row + strands - 1 - strand) / strands; };
  return {above(box.row), box.col, above(box.row + box.rows) - above(box.row), box.cols};
}

void require_strand_tiled(const Job& job, const Task& task, uint64_t strand) {
  std::vector<Box> pieces;
  for (size_t i = task.first_source; i < task.first_replica; ++i) {
    const Extent& source = job.extents[i];
    if (source.strand < 0) pieces.push_back(in_strand(source.box, strand, task.strands));
    if (source.strand == static_cast<int>(strand)) pieces.push_back(source.box);
  }
  require_tiled(in_strand(task.box, strand, task.strands), pieces);
}

void validate_strands(const Job& job, const Task& task) {
  require(task.strands > 0 && task.strands <= kMaxStrands && task.box.row % task.strands == 0 &&
              task.box.rows % task.strands == 0,
          "a task is not whole turns of its strands");
  require(task.strands == 1 || task.first_replica == task.first_target, "a woven task has replicas");
  for (size_t i = task.first_source; i < task.end; ++i) {
    require(job.extents[i].strand < static_cast<int>(task.strands), "an extent names no strand");
  }
}

void validate_task(const Job& job, const Task& task) {
  require(task.from == task.to || (task.from != DType::Byte && task.to != DType::Byte), "bytes are cast");
  require(task.end <= job.extents.size(), "a task has more extents than the job");
  validate_strands(job, task);
  require_matrix(task.box);
  for (size_t i = task.first_source; i < task.first_target; ++i) {
    validate_extent(job.files, job.extents[i], task.from);
    validate_checksum(job, job.extents[i], task.from);
  }
  for (uint64_t strand = 0; strand < task.strands; ++strand) require_strand_tiled(job, task, strand);
  for (size_t i = task.first_target; i < task.end; ++i) validate_target(job, job.extents[i], task.to);
}

}  // namespace

void validate_sources(const Box& box, DType type, const Extent* sources, size_t count,
                      const std::vector<File>& files) {
  require_matrix(box);
  std::vector<Box> pieces;
  for (size_t i = 0; i < count; ++i) {
    validate_extent(files, sources[i], type);
    pieces.push_back(sources[i].box);
  }
  require_tiled(box, pieces);
}

void validate(const Job& job) {
  require(job.threads > 0 && job.threads <= kMaxThreads, "no threads, or too many");
  for (const File& file : job.files) {
    if (file.derived) file.derived->validate(job.files);
  }
  for (const Task& task : job.tasks) validate_task(job, task);
}

}  // namespace shardsmith

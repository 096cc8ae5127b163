#include "io/runs.h"

#include "io/derived.h"

namespace shardsmith {

bool is_transposed(const Extent& extent) {
  return extent.box.rows > 1 && extent.box.cols > 1 && extent.row_stride < extent.col_stride;
}

bool lies_across(const Extent& extent, const std::vector<File>& files) {
  const auto& derived = files[extent.file].derived;
  return is_transposed(extent) || (derived && derived->lies_across());
}

Lines lines_of(const Extent& extent, const Box& part, size_t element_size) {
  const uint64_t row_step = extent.row_stride * element_size, col_step = extent.col_stride * element_size;
  const uint64_t offset =
      extent.offset + (part.row - extent.box.row) * row_step + (part.col - extent.box.col) * col_step;
  return is_transposed(extent) ? Lines{offset, part.cols, part.rows, col_step, row_step}
                               : Lines{offset, part.rows, part.cols, row_step, col_step};
}

std::optional<Box> in_derived(const Extent& extent, const Box& part, const std::vector<File>& files) {
  const auto& derived = files[extent.file].derived;
  if (!derived || extent.col_stride != 1 || extent.row_stride != derived->cols || part.cols > derived->cols)
    return {};
  const uint64_t first = lines_of(extent, part, sizeof(float)).offset / sizeof(float);
  return Box{first / derived->cols, first % derived->cols, part.rows, part.cols};
}

bool reads_ahead(const Extent& extent, const Box& box, const std::vector<File>& files) {
  const Box part = extent.box.intersect(box);
  return part.cols == box.cols && in_derived(extent, part, files) &&
         files[extent.file].derived->reads_ahead();
}

void copy_rows(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
               size_t size) {
  for (size_t row = 0; row < rows; ++row) std::memcpy(to + row * to_pitch, from + row * from_pitch, size);
}

void gather(const Kernels& kernels, FileTable& files, const Extent& source, const View& view,
            uint8_t* staging) {
  const Box part = source.box.intersect(view.box);
  if (part.area() == 0) return;
  const Lines lines = lines_of(source, part, view.element_size);
  const size_t line_size = lines.length * view.element_size;
  uint8_t* const corner = view.at(part.row, part.col);
  const bool in_place = !is_transposed(source) && part.cols == view.box.cols;
  uint8_t* const packed = in_place ? corner : staging;

  if (const auto& derived = files.files()[source.file].derived) {
    // A single row of a transposed extent is a column of the derived matrix.
    const bool is_column = lines.element_step != sizeof(float) || lines.length > derived->cols;
    const uint64_t first = lines.offset / sizeof(float);
    const Box box{first / derived->cols, first % derived->cols, is_column ? lines.length : lines.lines,
                  is_column ? lines.lines : lines.length};
    derived->read(files, box, reinterpret_cast<float*>(packed), box.cols);
  } else {
    const FileTable::Lease file(files, source.file);
    for_each_run(lines, view.element_size,
                 [&](uint64_t offset, size_t at, size_t size) { file.read(offset, packed + at, size); });
  }

  if (is_transposed(source)) {
    kernels.transpose(packed, line_size, corner, view.pitch(), lines.lines, lines.length, view.element_size);
  } else if (!in_place) {
    copy_rows(packed, line_size, corner, view.pitch(), lines.lines, line_size);
  }
}

}  // namespace shardsmith

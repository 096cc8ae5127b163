// Moves a box between a dense matrix in memory and an extent of a file, in as few system calls as it allows.
#pragma once

#include <optional>

#include "cpu/kernels.h"
#include "io/files.h"
#include "io/job.h"

namespace shardsmith {

// A row-major matrix in memory that holds `box`.
struct View {
  uint8_t* data;
  Box box;
  size_t element_size;
  uint64_t stride = box.cols;  // The elements from one row to the next.

  size_t pitch() const { return stride * element_size; }
  bool is_contiguous(const Box& part) const { return part.cols == stride; }
  View crop(const Box& part) const { return {at(part.row, part.col), part, element_size, stride}; }
  uint8_t* at(uint64_t row, uint64_t col) const {
    return data + (row - box.row) * pitch() + (col - box.col) * element_size;
  }
};

// A part of an extent as its file has it: `lines` lines of `length` elements. Steps are in bytes.
struct Lines {
  uint64_t offset, lines, length, line_step, element_step;

  bool has_dense_lines(size_t element_size) const { return element_step == element_size || length == 1; }
  bool is_one_run(size_t element_size) const {
    return has_dense_lines(element_size) && (line_step == length * element_size || lines == 1);
  }
};

// True if the rows of `extent` lie across its file, so that moving it is a transposition.
bool is_transposed(const Extent& extent);

// True if low bands of it take many short reads: it is transposed, or what it is derived from is.
bool lies_across(const Extent& extent, const std::vector<File>& files);

Lines lines_of(const Extent& extent, const Box& part, size_t element_size);

// Where `part` lies in the derived matrix of `extent`, if it has one, and is a solid box of it that is not
// turned.
std::optional<Box> in_derived(const Extent& extent, const Box& part, const std::vector<File>& files);

// True if `extent` spans the width of `box`, and low bands of it are cheap as long as they come in order.
bool reads_ahead(const Extent& extent, const Box& box, const std::vector<File>& files);

// Calls visit(file offset, offset among the packed lines, size) for each contiguous run.
template <class Visit>
void for_each_run(const Lines& part, size_t element_size, Visit visit) {
  const size_t line_size = part.length * element_size;
  if (part.is_one_run(element_size)) return visit(part.offset, 0, part.lines * line_size);
  const size_t run = part.has_dense_lines(element_size) ? line_size : element_size;
  for (size_t line = 0; line < part.lines; ++line) {
    for (size_t i = 0; i * run < line_size; ++i) {
      visit(part.offset + line * part.line_step + i * part.element_step, line * line_size + i * run, run);
    }
  }
}

void copy_rows(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
               size_t size);

// to[i] = from[i * step], in elements of 1, 2 or 4 bytes.
void thin(const uint8_t* from, size_t step, uint8_t* to, size_t count, size_t element_size);

// Lines in memory, `pitch` bytes apart, each in the order of its file.
struct HeldLines {
  const uint8_t* data;
  size_t pitch;
};

// Reads what `source` has of the view's box, and returns where its lines landed first. `staging` has room for
// the whole view. Throws Failure.
HeldLines gather(const Kernels& kernels, FileTable& files, const Extent& source, const View& view,
                 uint8_t* staging);

}  // namespace shardsmith

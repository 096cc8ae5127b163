#include "io/runs.h"

#include "io/lattice.h"

namespace shardsmith {
namespace {

// Elements up to this many bytes apart are read with what lies between them, a piece at a time.
constexpr size_t kNearBytes = 256, kPieceBytes = 32 << 10;

// With a constant step, the compiler turns this into vector shuffles.
template <size_t Size, class Step>
void thin_by(const uint8_t* __restrict from, Step step, uint8_t* __restrict to, size_t count) {
  for (size_t i = 0; i < count; ++i) std::memcpy(to + i * Size, from + i * step * Size, Size);
}

template <size_t Size>
void thin_sized(const uint8_t* from, size_t step, uint8_t* to, size_t count) {
  if (step == 1) return void(std::memcpy(to, from, count * Size));
  if (step == 2) return thin_by<Size>(from, std::integral_constant<size_t, 2>{}, to, count);
  thin_by<Size>(from, step, to, count);
}

void read_spaced(const FileTable::Lease& file, uint64_t offset, size_t step, uint8_t* to, size_t count,
                 size_t element_size) {
  alignas(64) uint8_t piece[kPieceBytes];
  for (size_t done = 0, most = kPieceBytes / step; done < count; done += most) {
    const size_t now = std::min(most, count - done);
    file.read(offset + done * step, piece, (now - 1) * step + element_size);
    thin(piece, step / element_size, to + done * element_size, now, element_size);
  }
}

// Lines land `pitch` apart, which must be their own size if they are one run.
void read_lines(const FileTable::Lease& file, const Lines& part, size_t element_size, uint8_t* to,
                size_t pitch) {
  const auto is_near = [&](uint64_t step) { return step > element_size && step <= kNearBytes; };
  if (part.is_one_run(element_size))
    return file.read(part.offset, to, part.lines * part.length * element_size);
  if (pitch == element_size && is_near(part.line_step)) {  // A vector.
    return read_spaced(file, part.offset, part.line_step, to, part.lines, element_size);
  }
  for (uint64_t line = 0, offset = part.offset; line < part.lines;
       ++line, offset += part.line_step, to += pitch) {
    if (part.has_dense_lines(element_size)) {
      file.read(offset, to, part.length * element_size);
    } else if (is_near(part.element_step)) {
      read_spaced(file, offset, part.element_step, to, part.length, element_size);
    } else {
      for (size_t i = 0; i < part.length; ++i)
        file.read(offset + i * part.element_step, to + i * element_size, element_size);
    }
  }
}

}  // namespace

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
  if (!derived) return {};
  const Lattice lattice = lattice_of(extent, part, *derived);
  return lattice.is_solid() && !lattice.turned ? std::optional(lattice.bounds(0, lattice.rows))
                                               : std::nullopt;
}

bool reads_ahead(const Extent& extent, const Box& box, const std::vector<File>& files) {
  const Box part = extent.box.intersect(box);
  // Strands would take turns at the one stripe that a thread holds.
  return extent.strand < 0 && part.cols == box.cols && in_derived(extent, part, files) &&
         files[extent.file].derived->reads_ahead();
}

void copy_rows(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
               size_t size) {
  for (size_t row = 0; row < rows; ++row) std::memcpy(to + row * to_pitch, from + row * from_pitch, size);
}

void thin(const uint8_t* from, size_t step, uint8_t* to, size_t count, size_t element_size) {
  (element_size == 1   ? thin_sized<1>
   : element_size == 2 ? thin_sized<2>
                       : thin_sized<4>)(from, step, to, count);
}

HeldLines gather(const Kernels& kernels, FileTable& files, const Extent& source, const View& view,
                 uint8_t* staging) {
  const Box part = source.box.intersect(view.box);
  if (part.area() == 0) return {};
  const Lines lines = lines_of(source, part, view.element_size);
  const size_t line_size = lines.length * view.element_size;
  uint8_t* const corner = view.at(part.row, part.col);
  const auto& derived = files.files()[source.file].derived;
  const bool by_line = !derived && lines.length > 1 && !lines.is_one_run(view.element_size);
  const bool in_place = !is_transposed(source) && (by_line || view.is_contiguous(part));
  uint8_t* const packed = in_place ? corner : staging;
  const size_t pitch = in_place ? view.pitch() : line_size;

  if (derived) {
    read_lattice(files, *derived, lattice_of(source, part, *derived), reinterpret_cast<float*>(packed));
  } else {
    read_lines(FileTable::Lease(files, source.file), lines, view.element_size, packed, pitch);
  }

  if (is_transposed(source)) {
    kernels.transpose(packed, line_size, corner, view.pitch(), lines.lines, lines.length, view.element_size);
  } else if (!in_place) {
    copy_rows(packed, line_size, corner, view.pitch(), lines.lines, line_size);
  }
  return {packed, pitch};
}

}  // namespace shardsmith

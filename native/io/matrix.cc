#include "io/matrix.h"

#include "io/lattice.h"
#include "io/scratch.h"

namespace shardsmith {

Matrix::Matrix(const Kernels& kernels, FileTable& files, uint64_t row_count, uint64_t col_count,
               DType element_type, std::vector<Extent> extents, bool is_reused)
    : rows(row_count),
      cols(col_count),
      type(element_type),
      reused(is_reused),
      kernels_(kernels),
      files_(files),
      extents_(std::move(extents)) {
  validate_sources({0, 0, rows, cols}, type, extents_.data(), extents_.size(), files.files());
  packed_ = shared_packed_rows();
}

std::optional<PackedRows> Matrix::packed_rows_of(const Extent& extent) const {
  const Box part = extent.box.intersect(band(0, rows));
  const auto& derived = files_.files()[extent.file].derived;
  if (!derived || part.cols != cols) return {};
  const Lattice lattice = lattice_of(extent, part, *derived);
  return lattice.turned || lattice.col_step > 1 ? std::nullopt
                                                : derived->packed_rows(files_, lattice.col, cols);
}

// The extents must lie one above another and have one form, as the parts of a fused matrix do.
std::optional<PackedRows> Matrix::shared_packed_rows() const {
  const auto first = packed_rows_of(extents_.front());
  const auto is_alike = [&](const Extent& extent) {
    const auto form = packed_rows_of(extent);
    return form && form->code == first->code && form->block_cols == first->block_cols;
  };
  return first && std::all_of(extents_.begin(), extents_.end(), is_alike) ? first : std::nullopt;
}

bool Matrix::is_transposed() const {
  return std::any_of(extents_.begin(), extents_.end(),
                     [&](const Extent& extent) { return lies_across(extent, files_.files()); });
}

size_t Matrix::file_at(uint64_t row, uint64_t col) const {
  const auto holds = [&](const Extent& extent) { return extent.box.intersect({row, col, 1, 1}).area() > 0; };
  const auto found = std::find_if(extents_.begin(), extents_.end(), holds);
  return (found == extents_.end() ? extents_.front() : *found).file;
}

void Matrix::read(const Box& part, uint8_t* to) const {
  thread_local Scratch staging;
  const View view{to, part, size_of(type)};
  for (const Extent& extent : extents_) {
    gather(kernels_, files_, extent, view, staging.reserve(part.area() * view.element_size));
  }
}

void Matrix::read_operand(const Box& rows_wanted, uint8_t* to) const {
  if (!packed_) return read(rows_wanted, to);
  for (const Extent& extent : extents_) {
    const Box part = extent.box.intersect(rows_wanted);
    if (part.area() == 0) continue;
    const Derived& derived = *files_.files()[extent.file].derived;
    read_packed_lattice(files_, derived, lattice_of(extent, part, derived), packed_->pitch,
                        to + (part.row - rows_wanted.row) * packed_->pitch);
  }
}

void Matrix::read_widened(const Box& part, float* to) const {
  uint8_t* const widened = reinterpret_cast<uint8_t*>(to);
  if (type == DType::F32) return read(part, widened);
  thread_local Scratch scratch;
  uint8_t* const stored = scratch.reserve(part.area() * size_of(type));
  read(part, stored);
  kernels_.cast(stored, type, widened, DType::F32, part.area());
}

}  // namespace shardsmith

#include "io/lattice.h"

#include "io/runs.h"
#include "io/scratch.h"

namespace shardsmith {
namespace {

// Rows in between are computed too, which costs less than a read for each row. So much is held at a time.
constexpr uint64_t kBandBytes = 1 << 20;

bool runs_along(const Extent& extent, const Derived& derived, uint64_t down, uint64_t across,
                uint64_t count) {
  const uint64_t room = derived.cols - 1 - extent.offset / sizeof(float) % derived.cols;
  return down > 0 && down % derived.cols == 0 && across > 0 && count - 1 <= room / across;
}

bool is_upright(const Extent& extent, const Derived& derived) {
  return runs_along(extent, derived, extent.row_stride, extent.col_stride, extent.box.cols);
}

// Calls fill(box, memory) for bands of the lattice's bounds, and take(row of the lattice, its bytes there).
template <class Fill, class Take>
void for_each_row(const Lattice& lattice, size_t pitch, Fill fill, Take take) {
  Scratch scratch;  // Not the thread's, since a derived matrix may read another.
  const uint64_t height = std::max<uint64_t>(1, kBandBytes / pitch / lattice.row_step);
  for (uint64_t first = 0; first < lattice.rows; first += height) {
    const uint64_t count = std::min(height, lattice.rows - first);
    const Box box = lattice.bounds(first, count);
    uint8_t* const band = scratch.reserve(box.rows * pitch);
    fill(box, band);
    for (uint64_t i = 0; i < count; ++i) take(first + i, band + i * lattice.row_step * pitch);
  }
}

}  // namespace

bool is_lattice_of(const Extent& extent, const Derived& derived) {
  return extent.offset % sizeof(float) == 0 &&
         (is_upright(extent, derived) ||
          runs_along(extent, derived, extent.col_stride, extent.row_stride, extent.box.rows));
}

Lattice lattice_of(const Extent& extent, const Box& part, const Derived& derived) {
  const uint64_t first = lines_of(extent, part, sizeof(float)).offset / sizeof(float);
  const uint64_t row = first / derived.cols, col = first % derived.cols;
  return is_upright(extent, derived)
             ? Lattice{row,  col, part.rows, part.cols, extent.row_stride / derived.cols, extent.col_stride,
                       false}
             : Lattice{row, col, part.cols, part.rows, extent.col_stride / derived.cols, extent.row_stride,
                       true};
}

void read_lattice(FileTable& files, const Derived& derived, const Lattice& lattice, float* to) {
  const Box whole = lattice.bounds(0, lattice.rows);
  if (lattice.is_solid()) return derived.read(files, whole, to, whole.cols);
  for_each_row(
      lattice, whole.cols * sizeof(float),
      [&](const Box& box, uint8_t* band) {
        derived.read(files, box, reinterpret_cast<float*>(band), box.cols);
      },
      [&](uint64_t row, const uint8_t* values) {
        thin(values, lattice.col_step, reinterpret_cast<uint8_t*>(to + row * lattice.cols), lattice.cols,
             sizeof(float));
      });
}

void read_packed_lattice(FileTable& files, const Derived& derived, const Lattice& lattice, size_t pitch,
                         uint8_t* to) {
  if (lattice.is_solid()) return derived.read_packed(files, lattice.bounds(0, lattice.rows), to);
  for_each_row(
      lattice, pitch, [&](const Box& box, uint8_t* band) { derived.read_packed(files, box, band); },
      [&](uint64_t row, const uint8_t* bytes) { std::memcpy(to + row * pitch, bytes, pitch); });
}

}  // namespace shardsmith

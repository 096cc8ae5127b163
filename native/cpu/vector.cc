// The vector kernels of the data path. CMake compiles this file once for each instruction set.
#include "cpu/kernels.h"
#include "cpu/simd.h"
#include "cpu/vector_crc32.h"

namespace shardsmith::ISA {
namespace {

template <DType From, DType To>
bool cast_typed(const uint8_t* from, uint8_t* to, size_t count) {
  Ints overflowed{};
  size_t done = 0;
  for (; done + kLanes <= count; done += kLanes) {
    const Floats values = load_floats<From>(from + done * size_of(From));
    const Ints magnitude = magnitude_bits(values);
    overflowed |= (magnitude >= int32_t{overflow_bits(To)}) & (magnitude < int32_t{kInfinityBits});
    store_floats<To>(to + done * size_of(To), values);
  }
  bool fits =
      scalar::kernels.cast(from + done * size_of(From), From, to + done * size_of(To), To, count - done);
  for (size_t lane = 0; lane < kLanes; ++lane) fits &= overflowed[lane] == 0;
  return fits;
}

template <DType From>
bool cast_from(const uint8_t* from, uint8_t* to, DType to_type, size_t count) {
  if (to_type == DType::F32) return cast_typed<From, DType::F32>(from, to, count);
  if (to_type == DType::BF16) return cast_typed<From, DType::BF16>(from, to, count);
  return cast_typed<From, DType::F16>(from, to, count);
}

bool cast(const uint8_t* from, DType from_type, uint8_t* to, DType to_type, size_t count) {
  if (from_type == DType::F32) return cast_from<DType::F32>(from, to, to_type, count);
  if (from_type == DType::BF16) return cast_from<DType::BF16>(from, to, to_type, count);
  return cast_from<DType::F16>(from, to, to_type, count);
}

// Transposes N rows of N elements, 16 bytes each, by log2(N) perfect shuffles.
template <size_t Size>
inline void transpose_square(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch) {
  constexpr size_t N = 16 / Size;
  Bytes16 rows[N], zipped[N];
  for (size_t i = 0; i < N; ++i) rows[i] = load<Bytes16>(from + i * from_pitch);
  for (size_t round = 1; round < N; round *= 2) {
    for (size_t i = 0; i < N / 2; ++i) {
      zipped[2 * i] = zip_low<Size>(rows[i], rows[i + N / 2]);
      zipped[2 * i + 1] = zip_high<Size>(rows[i], rows[i + N / 2]);
    }
    for (size_t i = 0; i < N; ++i) rows[i] = zipped[i];
  }
  for (size_t i = 0; i < N; ++i) store(to + i * to_pitch, rows[i]);
}

// Goes down bands that are one cache line of `to` high, so that each line there is filled in one visit.
template <size_t Size>
void transpose_sized(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows,
                     size_t cols) {
  constexpr size_t N = 16 / Size, kBand = 64 / Size, kAhead = 32;
  const size_t whole_rows = rows / N * N, whole_cols = cols / N * N;
  for (size_t band = 0; band < whole_rows; band += kBand) {
    for (size_t c = 0; c < whole_cols; c += N) {
      // One side is a narrow strip of a large tile, a line to a page, where the processor foresees nothing.
      for (size_t i = 0; i < N && c + kAhead + i < cols; ++i)
        __builtin_prefetch(to + (c + kAhead + i) * to_pitch + band * Size, 1);
      for (size_t r = band + kBand; c % kBand == 0 && r < band + 2 * kBand && r < rows; ++r)
        __builtin_prefetch(from + r * from_pitch + c * Size);
      for (size_t r = band; r < band + kBand && r < whole_rows; r += N) {
        transpose_square<Size>(from + r * from_pitch + c * Size, from_pitch, to + c * to_pitch + r * Size,
                               to_pitch);
      }
    }
  }
  const auto rest = [&](size_t row, size_t col, size_t row_count, size_t col_count) {
    if (row_count == 0 || col_count == 0) return;
    scalar::kernels.transpose(from + row * from_pitch + col * Size, from_pitch,
                              to + col * to_pitch + row * Size, to_pitch, row_count, col_count, Size);
  };
  rest(0, whole_cols, whole_rows, cols - whole_cols);
  rest(whole_rows, 0, rows - whole_rows, cols);
}

void transpose(const uint8_t* from, size_t from_pitch, uint8_t* to, size_t to_pitch, size_t rows, size_t cols,
               size_t element_size) {
  (element_size == 2 ? transpose_sized<2> : transpose_sized<4>)(from, from_pitch, to, to_pitch, rows, cols);
}

}  // namespace

#define QUOTE(text) #text
#define NAME_OF(macro) QUOTE(macro)
extern const Measures measures;
extern const Decoders decoders;
extern const Encoders encoders;
extern const Compute compute;
extern const Kernels kernels;
const Kernels kernels{NAME_OF(ISA), cast, transpose, crc32, measures, decoders, encoders, &compute};

}  // namespace shardsmith::ISA

#include "quant/decode_reader.h"

#include "io/runs.h"
#include "io/scratch.h"

namespace shardsmith {
namespace {

using Layout = PackedLayout;
constexpr auto divide_up = Layout::divide_up;

// Copying a gap of this size costs about as much as the system call that would skip it.
constexpr size_t kWidestGap = 2 << 10;
// What is read at once, where it is to be rearranged while still in the cache.
constexpr size_t kPieceBytes = 128 << 10;

// An array as its file has it, and the codes in rows.
thread_local Scratch stored_memory, code_memory;

// The units of `size` that cover a range.
struct Cover {
  Cover(uint64_t begin, uint64_t length, uint64_t size)
      : first(begin / size), count(divide_up(begin + length, size) - first), skipped(begin % size) {}
  const uint64_t first, count, skipped;
};

// Rows that are a power of two apart would share cache sets as a transposition writes down them.
size_t staggered(size_t bytes) { return (divide_up(bytes, 64) | 1) * 64; }

}  // namespace

void PackedReader::read(const ByteGrid& grid, const Box& bytes, void* to) const {
  const FileTable::Lease file(files_, grid.file);
  uint8_t* const out = static_cast<uint8_t*>(to);
  const uint64_t start = grid.offset + bytes.row * grid.pitch + bytes.col, gap = grid.pitch - bytes.cols;
  if (gap == 0 || gap > kWidestGap || 2 * grid.pitch > kPieceBytes) {
    return for_each_run({start, bytes.rows, bytes.cols, grid.pitch, 1}, 1,
                        [&](uint64_t offset, size_t at, size_t size) { file.read(offset, out + at, size); });
  }
  thread_local Scratch memory;
  uint8_t* const piece = memory.reserve(kPieceBytes);
  const uint64_t step = kPieceBytes / grid.pitch;
  for (uint64_t row = 0; row < bytes.rows; row += step) {
    const uint64_t count = std::min(step, bytes.rows - row);
    file.read(start + row * grid.pitch, piece, count * grid.pitch - gap);
    copy_rows(piece, grid.pitch, out + row * bytes.cols, bytes.cols, count, bytes.cols);
  }
}

CodeRows PackedReader::codes(const Box& part) const {
  if (layout_.packing == Layout::Packing::RowPairs) return paired_rows(part);
  if (layout_.packing == Layout::Packing::Gptq) return gptq_rows(part);
  return layout_.packing == Layout::Packing::Awq ? awq_rows(part) : plain_rows(part);
}

CodeRows PackedReader::plain_rows(const Box& part) const {
  const Cover bytes(part.col, part.cols, 8 / code_bits(layout_.code));
  uint8_t* const rows = code_memory.reserve(part.rows * bytes.count);
  read(layout_.code_grid(), {part.row, bytes.first, part.rows, bytes.count}, rows);
  return {rows, bytes.count, bytes.skipped};
}

CodeRows PackedReader::paired_rows(const Box& part) const {
  const Cover pairs(part.row, part.rows, 2);
  const size_t pitch = divide_up(part.cols, 2), size = pairs.count * part.cols;
  // A row of odd length is split with the byte after it, which lands in a nibble that is not used.
  uint8_t* const stored = stored_memory.reserve(size + 1);
  stored[size] = 0;
  read(layout_.code_grid(), {pairs.first, part.col, pairs.count, part.cols}, stored);
  uint8_t* const rows = code_memory.reserve(2 * pairs.count * pitch);
  for (size_t pair = 0; pair < pairs.count; ++pair) {
    uint8_t* const low = rows + 2 * pair * pitch;
    kernels_.decoders.split_pairs(stored + pair * part.cols, 2 * pitch, low, low + pitch);
  }
  return {rows + pairs.skipped * pitch, pitch, 0};
}

CodeRows PackedReader::gptq_rows(const Box& part) const {
  const Cover words(part.col, part.cols, 32 / code_bits(layout_.code));
  const size_t pitch = staggered(4 * words.count), line = 4 * part.rows;
  const size_t step = 16 * divide_up(kPieceBytes, 16 * line);
  uint8_t* const stored = stored_memory.reserve(std::min<size_t>(step, words.count) * line);
  uint8_t* const rows = code_memory.reserve(part.rows * pitch);
  for (size_t word = 0; word < words.count; word += step) {
    const size_t count = std::min<size_t>(step, words.count - word);
    read(layout_.code_grid(), {words.first + word, 4 * part.row, count, line}, stored);
    kernels_.transpose(stored, line, rows + 4 * word, pitch, count, part.rows, 4);
  }
  return {rows, pitch, words.skipped};
}

// Eight words down the file hold a square of 8 x 8 nibbles. Transposed, each is a word of one row's codes.
CodeRows PackedReader::awq_rows(const Box& part) const {
  const Cover words(part.row, part.rows, 8);
  const size_t pitch = staggered(4 * divide_up(part.cols, 8)), line = 4 * words.count;
  const size_t step = 128 * divide_up(kPieceBytes, 128 * line), square_row = 8 * words.count;
  uint32_t* const stored = stored_memory.reserve<uint32_t>(2 * step * words.count);
  uint32_t* const turned = stored + step * words.count;
  uint8_t* const rows = code_memory.reserve(8 * words.count * pitch);
  for (size_t col = 0; col < part.cols; col += step) {
    const size_t count = std::min<size_t>(step, part.cols - col), squares = divide_up(count, 8);
    read(layout_.code_grid(), {part.col + col, 4 * words.first, count, line}, stored);
    std::fill(stored + count * words.count, stored + squares * square_row, 0);
    for (size_t at = 0; at < squares * square_row; at += square_row) {
      kernels_.decoders.transpose_nibbles(stored + at, words.count, turned + at);
    }
    for (size_t nibble = 0; nibble < 8; ++nibble) {
      kernels_.transpose(reinterpret_cast<const uint8_t*>(turned) + nibble * line, 8 * line,
                         rows + kAwqRows[nibble] * pitch + col / 2, 8 * pitch, squares, words.count, 4);
    }
  }
  return {rows + words.skipped * pitch, pitch, 0};
}

const float* PackedReader::scales(const Box& blocks) const {
  thread_local Scratch memory;
  const bool across = layout_.scales_transposed;
  const Box box = across ? Box{blocks.col, blocks.row, blocks.cols, blocks.rows} : blocks;
  const size_t size = layout_.scale_size(), count = box.area();
  uint8_t* const stored = stored_memory.reserve(count * size);
  read(layout_.scale_grid(), {box.row, box.col * size, box.rows, box.cols * size}, stored);
  float* const values = memory.reserve<float>(across ? 2 * count : count);
  widen_scales(stored, count, values);
  if (layout_.scales_divide) {
    require_finite(values, count);
    for (size_t i = 0; i < count; ++i) values[i] = 1 / values[i];
  }
  if (layout_.global) apply_global(values, count);
  require_finite(values, count);
  if (!across) return values;
  kernels_.transpose(reinterpret_cast<uint8_t*>(values), 4 * box.cols,
                     reinterpret_cast<uint8_t*>(values + count), 4 * box.rows, box.rows, box.cols, 4);
  return values + count;
}

void PackedReader::widen_scales(const uint8_t* from, size_t count, float* to) const {
  if (layout_.scale_type == Layout::ScaleType::E4m3) {
    const float one = 1;
    kernels_.decoders.widen({CodeType::E4m3, from, 0, count, &one, nullptr, count, count}, to);
  } else if (layout_.scale_type == Layout::ScaleType::E8m0) {
    // 2^-127 is subnormal. The NaN code becomes infinity, which is refused just the same.
    for (size_t i = 0; i < count; ++i) to[i] = from_bits(from[i] ? uint32_t{from[i]} << 23 : 1 << 22);
  } else {
    widen_floats(from, static_cast<DType>(layout_.scale_type), count, to);
  }
}

// A divisor of zero leaves no scale finite.
void PackedReader::apply_global(float* values, size_t count) const {
  float stored;
  read_floats(*layout_.global, 0, 1, &stored);
  const float global = stored;
  if (layout_.global_divides) {
    for (size_t i = 0; i < count; ++i) values[i] /= global;
  } else {
    for (size_t i = 0; i < count; ++i) values[i] *= global;
  }
}

const float* PackedReader::zeros(const Box& blocks) const {
  if (!layout_.zeros && layout_.zero == 0) return nullptr;
  thread_local Scratch memory;
  float* const values = memory.reserve<float>(blocks.area());
  std::fill_n(values, blocks.area(), layout_.zero);
  if (!layout_.zeros) return values;
  if (layout_.zero_packing == Layout::ZeroPacking::Int8) {
    int8_t* const stored = stored_memory.reserve<int8_t>(blocks.area());
    read(layout_.zero_grid(), blocks, stored);
    for (size_t i = 0; i < blocks.area(); ++i) values[i] += stored[i];
  } else {
    unpack_zeros(blocks, values);
  }
  return values;
}

// Adds zeros that are packed into words along the rows.
void PackedReader::unpack_zeros(const Box& blocks, float* to) const {
  const size_t bits = code_bits(layout_.code), per_word = 32 / bits;
  const Cover words(blocks.row, blocks.rows, per_word);
  const bool across = layout_.zero_packing != Layout::ZeroPacking::Words;
  uint32_t* const stored = stored_memory.reserve<uint32_t>(words.count * blocks.cols);
  read(layout_.zero_grid(),
       across ? Box{blocks.col, 4 * words.first, blocks.cols, 4 * words.count}
              : Box{words.first, 4 * blocks.col, words.count, 4 * blocks.cols},
       stored);
  const size_t word_step = across ? 1 : blocks.cols, col_step = across ? words.count : 1;
  for (size_t row = 0; row < blocks.rows; ++row) {
    const size_t at = words.skipped + row, place = at % per_word;
    const size_t field = layout_.zero_packing == Layout::ZeroPacking::Awq ? place / 2 + place % 2 * 4 : place;
    const uint32_t* const line = stored + at / per_word * word_step;
    for (size_t col = 0; col < blocks.cols; ++col) {
      to[row * blocks.cols + col] +=
          static_cast<int>(line[col * col_step] >> field * bits & ((1 << bits) - 1));
    }
  }
}

const uint32_t* PackedReader::groups(const Box& part) const {
  if (!layout_.groups) return nullptr;
  thread_local Scratch memory;
  uint32_t* const values = memory.reserve<uint32_t>(part.cols);
  FileTable::Lease(files_, layout_.groups->file)
      .read(layout_.groups->offset + 4 * part.col, reinterpret_cast<uint8_t*>(values), 4 * part.cols);
  // A negative number is a large one here.
  const uint64_t limit = std::min<uint64_t>(layout_.all_blocks().cols, uint64_t{1} << 31);
  if (*std::max_element(values, values + part.cols) >= limit) throw Failure{Failure::Kind::BadGroup, number_};
  for (size_t i = 0; i < part.cols; ++i) {
    if (part.col + i - values[i] * layout_.block_cols >= layout_.block_cols) return values;
  }
  return nullptr;
}

const float* PackedReader::columns(const Box& part) const {
  if (!layout_.columns) return nullptr;
  thread_local Scratch memory;
  float* const values = memory.reserve<float>(part.cols);
  read_floats(*layout_.columns, part.col, part.cols, values);
  return values;
}

void PackedReader::read_floats(const Layout::FloatArray& array, uint64_t first, size_t count,
                               float* to) const {
  const size_t size = size_of(array.type);
  uint8_t* const stored = stored_memory.reserve(count * size);
  FileTable::Lease(files_, array.place.file).read(array.place.offset + first * size, stored, count * size);
  widen_floats(stored, array.type, count, to);
  require_finite(to, count);
}

void PackedReader::widen_floats(const uint8_t* from, DType type, size_t count, float* to) const {
  if (type == DType::F32) {
    std::memcpy(to, from, count * sizeof(float));
  } else {
    kernels_.cast(from, type, reinterpret_cast<uint8_t*>(to), DType::F32, count);
  }
}

void PackedReader::require_finite(const float* values, size_t count) const {
  uint32_t bad = 0;
  for (size_t i = 0; i < count; ++i) bad |= (bits_of(values[i]) & kInfinityBits) == kInfinityBits;
  if (bad) throw Failure{Failure::Kind::BadScale, number_};
}

}  // namespace shardsmith

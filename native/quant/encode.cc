#include "quant/encode.h"

#include "io/scratch.h"
#include "quant/encode_minifloat.h"
#include "quant/encode_recipes.h"

namespace shardsmith {
namespace {

// A band and its codes fit a core's second-level cache.
constexpr uint64_t kBandElements = 256 << 10;
// Where the rows lie across a file, the height of a band is the length of its reads.
constexpr uint64_t kTransposedRows = 256;

uint64_t band_height(const Matrix& source, uint64_t multiple) {
  const uint64_t wanted = std::max(kBandElements / source.cols, source.is_transposed() ? kTransposedRows : 1);
  return std::max(wanted / multiple, uint64_t{1}) * multiple;
}

struct BandMemory {
  Scratch source, peaks, factors, steps, scales, widened, narrowed, rounded, loose, codes, part;
};

View read_band(const Matrix& source, const Box& band, Scratch& memory) {
  const View view{memory.reserve(band.area() * size_of(source.type)), band, size_of(source.type)};
  source.read(band, view.data);
  return view;
}

BandMemory& thread_memory() {
  thread_local BandMemory memory;
  return memory;
}

// The codes and the scales of one band, which starts on a block and on a byte.
class Band {
 public:
  Band(const Kernels& kernels, const Matrix& source, const Encoding& encoding, const Box& box)
      : kernels_(kernels),
        source_(source),
        encoding_(encoding),
        rule_(rule_of(encoding)),
        memory_(thread_memory()),
        values_(read_band(source, box, memory_.source)),
        codes_(bytes(encoding.code_bytes(box), memory_.codes)),
        scales_(bytes(encoding.scale_bytes(box), memory_.scales)),
        blocks_across_(scales_.box.cols / encoding.scale_size()),
        factors_(memory_.factors.reserve<float>(blocks_across_)),
        steps_(memory_.steps.reserve<float>(blocks_across_)) {}

  // `row_sums` has an element for each row of the matrix.
  void encode(ErrorSums* row_sums) {
    for (uint64_t row = values_.box.row; row < values_.box.row + values_.box.rows; ++row) {
      if (row % encoding_.block_rows == 0) scale_blocks(source_.band(row, encoding_.block_rows));
      row_sums[row] = encode_row(row);
    }
  }

  void write(FileTable& files, const EncodeTarget& target) {
    write_part(files, codes_, encoding_.code_bytes(target.box), target.codes);
    if (target.scales) write_part(files, scales_, encoding_.scale_bytes(target.box), *target.scales);
  }

 private:
  static View bytes(const Box& box, Scratch& memory) { return {memory.reserve(box.area()), box, 1}; }

  void scale_blocks(const Box& rows) {
    uint32_t* const peaks = memory_.peaks.reserve<uint32_t>(blocks_across_);
    std::fill_n(peaks, blocks_across_, 0);
    for (uint64_t row = rows.row; row < rows.row + rows.rows; ++row) {
      kernels_.encoders.raise_peaks(values_.at(row, 0), source_.type, rows.cols, encoding_.block_cols, peaks);
    }
    uint32_t peak = 0;
    kernels_.encoders.raise_peaks(reinterpret_cast<uint8_t*>(peaks), DType::F32, blocks_across_,
                                  blocks_across_, &peak);
    if (peak >= overflow_bits(encoding_.precision)) refuse(rows);
    if (encoding_.precision != source_.type) {
      // Rounding keeps order, so these are the amaxes of the rounded values.
      for (size_t i = 0; i < blocks_across_; ++i)
        peaks[i] = bits_of(rounded_to(encoding_.precision, from_bits(peaks[i])));
    }
    find_scales(encoding_, peaks, blocks_across_,
                {factors_, steps_, scales_.at(rows.row / encoding_.block_rows, 0)});
  }

  // Blames the file of the first value that is not finite in the encoding's precision.
  [[noreturn]] void refuse(const Box& rows) const {
    const auto magnitude = [&](size_t i) {
      return bits_of(load_element(values_.at(rows.row, 0), i, source_.type)) & kMagnitudeMask;
    };
    size_t i = 0;
    while (magnitude(i) < overflow_bits(encoding_.precision)) ++i;
    throw Failure{Failure::Kind::NotFinite, source_.file_at(rows.row + i / rows.cols, i % rows.cols)};
  }

  const uint8_t* cast(const uint8_t* row, DType from, DType to, Scratch& memory) const {
    if (from == to) return row;
    uint8_t* const result = memory.reserve(source_.cols * size_of(to));
    kernels_.cast(row, from, result, to, source_.cols);
    return result;
  }

  ScaledRow scaled_row(uint64_t row) {
    const DType precision = encoding_.precision;
    const uint8_t* const widened = cast(values_.at(row, 0), source_.type, DType::F32, memory_.widened);
    const uint8_t* const rounded = precision == source_.type
                                       ? widened
                                       : cast(cast(widened, DType::F32, precision, memory_.narrowed),
                                              precision, DType::F32, memory_.rounded);
    const auto floats = [](const uint8_t* data) { return reinterpret_cast<const float*>(data); };
    return {floats(widened), floats(rounded), source_.cols, encoding_.block_cols, factors_, steps_};
  }

  ErrorSums encode_row(uint64_t row) {
    const Encoders& encoders = kernels_.encoders;
    if (!encoding_.has_nibbles()) return encoders.round(rule_, scaled_row(row), codes_.at(row, 0));
    const size_t cols = source_.cols;
    uint8_t *const pair = memory_.loose.reserve(2 * cols), *const loose = pair + row % 2 * cols;
    const ErrorSums sums = encoders.round(rule_, scaled_row(row), loose);
    if (!encoding_.pairs_rows) {
      encoders.pack_neighbours(loose, cols, codes_.at(row, 0));
    } else if (row % 2 == 1) {
      encoders.pack_rows(pair, loose, cols, codes_.at(row / 2, 0));
    }
    return sums;
  }

  // The band has whole rows of the dense `array`, so its part is one write.
  void write_part(FileTable& files, const View& view, const Box& array, const EncodeTarget::Place& start) {
    const Box part = array.intersect(view.box);
    if (part.area() == 0) return;
    uint8_t* dense = view.at(part.row, part.col);
    if (part.cols < view.box.cols) {
      dense = memory_.part.reserve(part.area());
      copy_rows(view.at(part.row, part.col), view.pitch(), dense, part.cols, part.rows, part.cols);
    }
    FileTable::Lease(files, start.file)
        .write(start.offset + (part.row - array.row) * array.cols, dense, part.area());
  }

  const Kernels& kernels_;
  const Matrix& source_;
  const Encoding& encoding_;
  const CodeRule rule_;
  BandMemory& memory_;
  const View values_, codes_, scales_;
  const size_t blocks_across_;
  float *const factors_, *const steps_;  // Of the current row of blocks.
};

}  // namespace

float largest_in(const Kernels& kernels, Workers& workers, const Matrix& source) {
  const uint64_t height = band_height(source, 1);
  std::vector<uint32_t> peaks((source.rows + height - 1) / height);
  workers.for_each(peaks.size(), [&](size_t i, size_t) {
    const View band = read_band(source, source.band(i * height, height), thread_memory().source);
    kernels.encoders.raise_peaks(band.data, source.type, band.box.area(), band.box.area(), &peaks[i]);
  });
  return from_bits(*std::max_element(peaks.begin(), peaks.end()));
}

ErrorSums encode_matrix(const Kernels& kernels, Workers& workers, FileTable& files, const Matrix& source,
                        Encoding encoding, const std::vector<EncodeTarget>& targets) {
  // Its scale is known, so its one block need not be in memory at once.
  if (encoding.recipe == Encoding::Recipe::ModelOptFp8) {
    encoding.block_rows = 1;
    encoding.block_cols = source.cols;
  }
  const uint64_t height = band_height(source, encoding.block_rows * (encoding.pairs_rows ? 2 : 1));
  // Summed in the rows' order, so that the figures depend on neither the threads nor the bands.
  std::vector<ErrorSums> row_sums(source.rows);
  workers.for_each((source.rows + height - 1) / height, [&](size_t i, size_t) {
    Band band(kernels, source, encoding, source.band(i * height, height));
    band.encode(row_sums.data());
    for (const EncodeTarget& target : targets) band.write(files, target);
  });
  ErrorSums total{};
  for (const ErrorSums& sums : row_sums) {
    total.squared_error += sums.squared_error;
    total.squared_size += sums.squared_size;
  }
  return total;
}

}  // namespace shardsmith

// Compares the encoders of every instruction set with the scalar reference, and checks what surrounds them:
// bands, threads, targets and refusals. tests/interop/test_quant_encoders.py pins the bytes to their owners'.
#include "quant/encode.h"

#include <cmath>
#include <cstdio>
#include <random>

using namespace shardsmith;

namespace {

using Bytes = std::vector<uint8_t>;
using Recipe = Encoding::Recipe;
using Scale = Encoding::Scale;
constexpr DType kTypes[] = {DType::F32, DType::BF16, DType::F16};
constexpr uint64_t kWhole = 1 << 20;

std::mt19937 generator(1);

std::vector<Encoding> encodings(DType precision) {
  const Scale held = static_cast<Scale>(precision);
  return {{Recipe::ModelOptFp8, CodeType::E4m3, false, kWhole, kWhole, Scale::F32, precision, 0.0625f},
          {Recipe::ModelOptInt4, CodeType::Int4, true, 1, 64, Scale::F32, precision, 1},
          {Recipe::ModelOptInt4, CodeType::Int4, false, 1, 4, Scale::F32, precision, 1},
          {Recipe::ModelOptNvfp4, CodeType::E2m1, false, 1, 16, Scale::E4m3, precision, 0.0078125f},
          {Recipe::ModelOptMxfp4, CodeType::E2m1, false, 1, 32, Scale::E8m0, precision, 1},
          {Recipe::TransformersFp8, CodeType::E4m3, false, 128, 128, Scale::F32, precision, 1},
          {Recipe::CompressedTensors, CodeType::E4m3, false, 1, kWhole, held, precision, 1},
          {Recipe::CompressedTensors, CodeType::Int8, false, 1, kWhole, held, precision, 1},
          {Recipe::CompressedTensors, CodeType::Uint4, false, 1, 32, held, precision, 1},
          {Recipe::CompressedTensors, CodeType::Uint8, false, 1, kWhole, held, precision, 1},
          {Recipe::TrtllmFp8, CodeType::E4m3, false, 1, kWhole, Scale::F32, precision, 1}};
}

// A matrix whose upper and lower halves are files 0 and 1.
struct Source {
  DType type;
  Box box;
  bool transposed;
  Bytes bytes = Bytes(box.area() * size_of(type));

  void set(uint64_t row, uint64_t col, float value) {
    store_element(bytes.data(), transposed ? col * box.rows + row : row * box.cols + col, type, value);
  }

  Extent half(size_t file) const {
    const uint64_t row = file * box.rows / 2, row_stride = transposed ? 1 : box.cols;
    return {{row, 0, box.rows / 2, box.cols},
            file,
            row * row_stride * size_of(type),
            row_stride,
            transposed ? box.rows : 1};
  }
};

// Small whole numbers, which tie, in some rows, and long fractions in others. Each row has a size of its own.
Source random_source(DType type, uint64_t rows, uint64_t cols, bool transposed = false) {
  Source source{type, {0, 0, rows, cols}, transposed};
  generator.seed(rows * cols);
  for (uint64_t row = 0; row < rows; ++row) {
    const int exponent =
        type == DType::F16 ? static_cast<int>(row % 34) - 26 : static_cast<int>(row * 7 % 250) - 140;
    for (uint64_t col = 0; col < cols; ++col) {
      const float size = row % 3 ? generator() % 25 : generator() * 0x1p-28f;
      source.set(row, col, std::ldexp(generator() % 2 ? size : -size, exponent));
    }
  }
  return source;
}

struct Result {
  std::vector<Bytes> arrays;  // The codes and the scales of each target.
  ErrorSums sums;
  float largest;
};

Result run(const Kernels& kernels, size_t threads, Source source, const Encoding& encoding,
           const std::vector<Box>& boxes, size_t missing_bytes = 0) {
  FileTable files(std::vector<File>(2, {"", source.bytes.data(), source.bytes.size()}));
  Result result{};
  const auto place = [&](const Box& bytes) {
    Bytes& array = result.arrays.emplace_back(bytes.area() - missing_bytes, 0xa5);
    return EncodeTarget::Place{files.add({"", array.data(), array.size(), true}), 0};
  };
  std::vector<EncodeTarget> targets;
  for (const Box& box : boxes) {
    targets.push_back({box, place(encoding.code_bytes(box)), std::nullopt});
    if (encoding.recipe != Recipe::ModelOptFp8) targets.back().scales = place(encoding.scale_bytes(box));
  }
  validate(encoding, source.box, targets, files.files());
  const Matrix matrix(kernels, files, source.box.rows, source.box.cols, source.type,
                      {source.half(0), source.half(1)}, false);
  Workers workers(threads);
  result.largest = largest_in(kernels, workers, matrix);
  result.sums = encode_matrix(kernels, workers, files, matrix, encoding, targets);
  return result;
}

bool agrees_with_scalar(const Kernels& kernels) {
  const auto close = [](double x, double y) { return std::fabs(x - y) <= 1e-4 * y; };
  for (const DType type : kTypes) {
    for (const uint64_t cols : {3, 64, 205}) {
      const Source source = random_source(type, 134, cols);
      for (const Encoding& encoding : encodings(cols == 64 ? DType::BF16 : type)) {
        const Result found = run(kernels, 1, source, encoding, {source.box});
        const Result expected = run(scalar::kernels, 1, source, encoding, {source.box});
        if (found.arrays != expected.arrays || found.largest != expected.largest ||
            !close(found.sums.squared_error, expected.sums.squared_error) ||
            !close(found.sums.squared_size, expected.sums.squared_size)) {
          return false;
        }
      }
    }
  }
  return true;
}

Bytes cut(const Bytes& whole, const Box& all, const Box& part) {
  Bytes bytes(part.area());
  copy_rows(&whole[part.row * all.cols + part.col], all.cols, bytes.data(), part.cols, part.rows, part.cols);
  return bytes;
}

// Other threads, a transposed source, whose bands are higher, and targets that split and repeat.
bool layout_changes_nothing(const Kernels& kernels) {
  const Source plain = random_source(DType::F16, 300, 2001),
               turned = random_source(DType::F16, 300, 2001, true);
  const std::vector<Box> boxes{
      {0, 0, 300, 896}, {0, 896, 300, 1105}, {128, 128, 172, 256}, {128, 128, 172, 256}};
  for (const Encoding& encoding : encodings(DType::F16)) {
    const Result whole = run(kernels, 1, plain, encoding, {plain.box}),
                 parts = run(kernels, 3, turned, encoding, boxes);
    std::vector<Bytes> expected;
    for (const Box& box : boxes) {
      expected.push_back(cut(whole.arrays[0], encoding.code_bytes(plain.box), encoding.code_bytes(box)));
      if (whole.arrays.size() == 1) continue;
      expected.push_back(cut(whole.arrays[1], encoding.scale_bytes(plain.box), encoding.scale_bytes(box)));
    }
    if (parts.arrays != expected || parts.sums.squared_error != whole.sums.squared_error ||
        parts.sums.squared_size != whole.sums.squared_size) {
      return false;
    }
  }
  return true;
}

bool blames_second_file(const Kernels& kernels, const Source& source, const Encoding& encoding) {
  try {
    run(kernels, 2, source, encoding, {source.box});
  } catch (const Failure& failure) {
    return failure.kind == Failure::Kind::NotFinite && failure.file == 1;
  }
  return false;
}

// 65,520 is the least that FP16 cannot hold.
bool refuses_what_is_not_finite(const Kernels& kernels) {
  for (const DType type : kTypes) {
    for (const float value : {NAN, -INFINITY, 65520.0f}) {
      Source source{type, {0, 0, 8, 37}, false};
      source.set(6, generator() % 37, value);
      for (const Encoding& encoding : encodings(DType::F16)) {
        if (!blames_second_file(kernels, source, encoding)) return false;
      }
    }
  }
  return true;
}

bool finds_largest(const Kernels& kernels) {
  Workers workers(2);
  for (const DType type : kTypes) {
    for (const float value : {-32768.0f, INFINITY, -NAN}) {
      Source source = random_source(type, 2, 99);
      source.set(1, generator() % 99, value);
      FileTable files(std::vector<File>(2, {"", source.bytes.data(), source.bytes.size()}));
      const float found = largest_in(kernels, workers,
                                     {kernels, files, 2, 99, type, {source.half(0), source.half(1)}, false});
      if (std::isnan(value) ? !std::isnan(found) : found != std::fabs(value)) return false;
    }
  }
  return true;
}

bool refuses_bad_steps(const Kernels& kernels) {
  const Source source = random_source(DType::F32, 4, 128);
  const auto refuses = [&](const Encoding& encoding, const Box& box, size_t missing_bytes = 0) {
    try {
      run(kernels, 1, source, encoding, {box}, missing_bytes);
    } catch (const std::invalid_argument&) {
      return true;
    }
    return false;
  };
  const Encoding pairs = encodings(DType::F32)[1], nvfp4 = encodings(DType::F32)[3];
  Encoding unscaled = nvfp4, foreign = nvfp4;
  unscaled.global = 0;
  foreign.code = CodeType::Int4;
  return !refuses(nvfp4, source.box) && refuses(nvfp4, source.box, 1) && refuses(nvfp4, {2, 0, 4, 128}) &&
         refuses(nvfp4, {0, 8, 4, 16}) && refuses(nvfp4, {0, 0, 4, 15}) && refuses(pairs, {1, 0, 2, 128}) &&
         refuses(unscaled, source.box) && refuses(foreign, source.box);
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  const std::vector<const Kernels*> sets = supported_kernels();
  for (const Kernels* kernels : sets) {
    const auto report = [&](const char* what, bool ok) {
      std::printf("%s %s: %s\n", kernels->name, what, ok ? "ok" : "FAILS");
      ++(ok ? passed : failed);
    };
    if (kernels != &scalar::kernels) report("codes, scales and errors", agrees_with_scalar(*kernels));
    report("largest", finds_largest(*kernels));
    report("not finite", refuses_what_is_not_finite(*kernels));
    if (kernels != sets.front()) continue;
    report("layouts", layout_changes_nothing(*kernels));
    report("bad steps", refuses_bad_steps(*kernels));
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0;
}

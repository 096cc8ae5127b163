#include "runtime/compare.h"

#include "io/scratch.h"
#include "runtime/tally.h"

namespace shardsmith {
namespace {

// Both tiles fit a core's second-level cache, and both widened pieces its first.
constexpr size_t kTileElements = 64 << 10, kPieceElements = 2 << 10;
// Where one side is transposed, a square keeps the reads of both long.
constexpr size_t kSquareSide = 1024;

struct Finding {
  Difference difference{};
  uint64_t apart = 0;
  uint64_t first = UINT64_MAX;  // The first element that is apart, counted along the rows.
  float value_a = 0, value_b = 0;
};

// Null if there are no reaches.
const float* summed_reach(const std::vector<MatrixPtr>& reaches, const Box& tile) {
  if (reaches.empty()) return nullptr;
  thread_local Scratch scratch_sum, scratch_term;
  float* const sum = scratch_sum.reserve<float>(tile.area());
  reaches.front()->read_widened(tile, sum);
  for (size_t next = 1; next < reaches.size(); ++next) {
    float* const term = scratch_term.reserve<float>(tile.area());
    reaches[next]->read_widened(tile, term);
    for (size_t i = 0; i < tile.area(); ++i) sum[i] += term[i];
  }
  return sum;
}

const float* widened(const Kernels& kernels, const uint8_t* tile, DType type, size_t at, size_t count,
                     float* spare) {
  if (type == DType::F32) return reinterpret_cast<const float*>(tile) + at;
  kernels.cast(tile + at * size_of(type), type, reinterpret_cast<uint8_t*>(spare), DType::F32, count);
  return spare;
}

Finding compare_tile(const Kernels& kernels, const Matrix& a, const Matrix& b, const Allowance& allowed,
                     const Box& tile) {
  thread_local Scratch scratch_a, scratch_b;
  uint8_t* const tile_a = scratch_a.reserve(tile.area() * size_of(a.type));
  uint8_t* const tile_b = scratch_b.reserve(tile.area() * size_of(b.type));
  a.read(tile, tile_a);
  b.read(tile, tile_b);
  const float* const reach = summed_reach(allowed.reaches, tile);

  Finding found;
  alignas(64) float spare_a[kPieceElements], spare_b[kPieceElements];
  for (size_t at = 0; at < tile.area(); at += kPieceElements) {
    const size_t count = std::min<size_t>(kPieceElements, tile.area() - at);
    const float* const x = widened(kernels, tile_a, a.type, at, count, spare_a);
    const float* const y = widened(kernels, tile_b, b.type, at, count, spare_b);
    const auto apart = [&](size_t from, size_t n) {
      const Slack slack{reach ? reach + at + from : nullptr, allowed.relative, allowed.absolute};
      return kernels.measures.count_apart(x + from, y + from, n, allowed.of_a, allowed.of_b, slack);
    };
    merge(found.difference, kernels.measures.difference(x, y, count));
    const size_t here = apart(0, count);
    if (here > 0 && found.apart == 0) {
      size_t i = 0;
      while (apart(i, 1) == 0) ++i;
      found.first = (tile.row + (at + i) / tile.cols) * a.cols + tile.col + (at + i) % tile.cols;
      found.value_a = x[i];
      found.value_b = y[i];
    }
    found.apart += here;
  }
  return found;
}

}  // namespace

std::vector<double> compare_matrices(const Kernels& kernels, Workers& workers, const Matrix& a,
                                     const Matrix& b, const Allowance& allowed) {
  const bool square = a.is_transposed() || b.is_transposed();
  const uint64_t cols = std::min<uint64_t>(a.cols, square ? kSquareSide : kTileElements);
  const uint64_t rows = square ? kSquareSide : kTileElements / cols;
  const uint64_t across = (a.cols + cols - 1) / cols, down = (a.rows + rows - 1) / rows;

  // Summed in the tiles' order, so that the figures do not depend on the threads.
  std::vector<Finding> findings(across * down);
  workers.for_each(findings.size(), [&](size_t i, size_t) {
    const Box tile = a.band(0, a.rows).intersect({i / across * rows, i % across * cols, rows, cols});
    findings[i] = compare_tile(kernels, a, b, allowed, tile);
  });
  Difference total{};
  double apart = 0;
  const Finding* earliest = &findings.front();
  for (const Finding& finding : findings) {
    merge(total, finding.difference);
    apart += finding.apart;
    if (finding.first < earliest->first) earliest = &finding;
  }
  return {total.squared_error,
          total.squared_size,
          total.largest_error,
          total.largest_size,
          apart,
          apart > 0 ? static_cast<double>(earliest->first) : -1,
          earliest->value_a,
          earliest->value_b};
}

}  // namespace shardsmith

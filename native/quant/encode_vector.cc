// The vector encoders. CMake compiles this file once for each instruction set. Products and sums may be fused
// here, so no code depends on a sum of a product that is inexact.
#include "cpu/kernels.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {
namespace {

using Grid = CodeRule::Grid;
using LaneBytes = uint8_t __attribute__((vector_size(kLanes)));

template <class Vector>
Vector greater(Vector a, Vector b) {
  return a > b ? a : b;
}

// A NaN in `a` is passed over.
Floats lesser(Floats a, Floats b) { return a < b ? a : b; }

uint32_t greatest_of(Ints x) {
  using Four = int32_t __attribute__((vector_size(16)));
  Four peak{x[0], x[1], x[2], x[3]};
  for (size_t i = 4; i < kLanes; i += 4) peak = greater(peak, Four{x[i], x[i + 1], x[i + 2], x[i + 3]});
  peak = greater(peak, Four{peak[2], peak[3], peak[0], peak[1]});
  return greater(peak, Four{peak[1], peak[0], peak[3], peak[2]})[0];
}

LaneBytes low_bytes(Ints x) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  // AVX2 cannot truncate, and the compiler would move the lanes one by one.
  const __m256i bytes = (__m256i)(x & 0xff);
  const __m128i halves = _mm_packus_epi32(_mm256_castsi256_si128(bytes), _mm256_extracti128_si256(bytes, 1));
  return (LaneBytes)_mm_cvtsi128_si64(_mm_packus_epi16(halves, halves));
#elif defined(__AVX512F__)
  return (LaneBytes)_mm512_cvtepi32_epi8((__m512i)x);
#else
  return __builtin_convertvector(__builtin_convertvector(x, Halves), LaneBytes);
#endif
}

template <DType Type>
void raise_typed(const uint8_t* data, size_t count, size_t block, uint32_t* peaks) {
  for (size_t at = 0; at < count; at += block, ++peaks) {
    Ints peak{};
    for_spans(at, fewer(at + block, count),
              [&](Span span) { peak = greater(peak, magnitude_bits(span.widen<Type>(data))); });
    *peaks = greater(*peaks, greatest_of(peak));
  }
}

void raise_peaks(const uint8_t* data, DType type, size_t count, size_t block, uint32_t* peaks) {
  if (type == DType::F32) return raise_typed<DType::F32>(data, count, block, peaks);
  if (type == DType::BF16) return raise_typed<DType::BF16>(data, count, block, peaks);
  raise_typed<DType::F16>(data, count, block, peaks);
}

// Not for NaN.
Floats rounded_to(DType type, Floats x) {
  if (type == DType::F32) return x;
  if (type == DType::F16) return widen_f16(narrow_f16(x));
  const Words bits = (Words)x;
  return (Floats)((bits + 0x7fff + ((bits >> 16) & 1)) & 0xffff0000);
}

struct Nearest {
  Ints codes;
  Floats values;
};

Nearest nearest_integers(const CodeRule& rule, Floats scaled) {
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest integer in the low bits.
  const Floats shifted =
      lesser(greater(scaled, splat(-rule.half_range)), splat(rule.half_range - 1)) + kRounder;
  return {(Ints)shifted + rule.offset, shifted - kRounder};
}

// As round_magnitude of encode_minifloat.h, with the sign.
template <Grid Kind>
Nearest nearest_minifloats(const CodeRule& rule, Floats scaled) {
  constexpr Minifloat kFormat = Kind == Grid::E4M3 ? kE4M3Format : kE2M1Format;
  constexpr int32_t kLeast = kFormat.least_exponent << 23, kDropped = 23 - kFormat.fraction_bits;
  const Floats clamped = lesser(magnitude(scaled), splat(kFormat.largest));
  const Ints binade = greater((Ints)clamped & int32_t{kInfinityBits}, Ints{} + kLeast);
  const Floats rounder = (Floats)(binade + (kDropped << 23));
  Floats shifted = clamped + rounder;
  Ints negative = scaled < 0.0f;
  if constexpr (Kind == Grid::E2M1TiesDown) {
    const Floats half_spacing = (Floats)(binade - int32_t{(kFormat.fraction_bits + 1) << 23});
    shifted = (Floats)((Ints)shifted + ((shifted - rounder) - clamped == half_spacing));
    negative = scaled <= 0.0f;
  } else if (rule.keeps_negative_zero) {
    negative = ((Ints)scaled < 0) & (scaled <= 0.0f);
  }
  const Ints codes = ((binade - kLeast) >> kDropped) + ((Ints)shifted - (Ints)rounder);
  const Floats size = shifted - rounder;
  return {codes | (negative & int32_t{kFormat.sign_bit}), negative ? -size : size};
}

// The arguments are copies, which the stores to `codes` cannot change.
template <Grid Kind>
ErrorSums round_on(const CodeRule rule, const ScaledRow row, uint8_t* codes) {
  Floats squared_errors{}, squared_sizes{};
  for (size_t at = 0, block = 0; at < row.count; at += row.block, ++block) {
    const float factor = row.factors[block], step = row.steps[block];
    for_spans(at, fewer(at + row.block, row.count), [&](Span span) {
      const Floats values = span.get(row.values), source = span.get(row.source);
      const Floats scaled = rounded_to(rule.quotient, rule.multiplies ? values * factor : values / factor);
      const Nearest nearest =
          Kind == Grid::Integers ? nearest_integers(rule, scaled) : nearest_minifloats<Kind>(rule, scaled);
      const LaneBytes bytes = low_bytes(nearest.codes);
      std::memcpy(codes + span.at, &bytes, span.count);
      const Floats errors = nearest.values * step - source;
      squared_errors += errors * errors;
      squared_sizes += source * source;
    });
  }
  return {sum_of(squared_errors), sum_of(squared_sizes)};
}

ErrorSums round(const CodeRule& rule, const ScaledRow& row, uint8_t* codes) {
  const auto kernel = rule.grid == Grid::Integers ? round_on<Grid::Integers>
                      : rule.grid == Grid::E4M3   ? round_on<Grid::E4M3>
                      : rule.grid == Grid::E2M1   ? round_on<Grid::E2M1>
                                                  : round_on<Grid::E2M1TiesDown>;
  const ErrorSums sums = kernel(rule, row, codes);
  // The squares of huge values need the reference's doubles.
  return sums.squared_error + sums.squared_size < kInfinity ? sums : scalar::encoders.round(rule, row, codes);
}

void pack_neighbours(const uint8_t* codes, size_t count, uint8_t* to) {
  size_t done = 0;
  for (; done + 2 * kLanes <= count; done += 2 * kLanes) {
    const Ints pairs = (Ints)zero_extend(load<Halves>(codes + done));
    store(to + done / 2, low_bytes((pairs & 0x0f) | ((pairs >> 4) & 0xf0)));
  }
  scalar::encoders.pack_neighbours(codes + done, count - done, to + done / 2);
}

void pack_rows(const uint8_t* low, const uint8_t* high, size_t count, uint8_t* to) {
  constexpr uint32_t kLowNibbles = 0x0f0f0f0f;
  size_t done = 0;
  for (; done + sizeof(Words) <= count; done += sizeof(Words)) {
    store(to + done, (load<Words>(low + done) & kLowNibbles) | (load<Words>(high + done) & kLowNibbles) << 4);
  }
  scalar::encoders.pack_rows(low + done, high + done, count - done, to + done);
}

}  // namespace

extern const Encoders encoders;
const Encoders encoders{raise_peaks, round, pack_neighbours, pack_rows};

}  // namespace shardsmith::ISA

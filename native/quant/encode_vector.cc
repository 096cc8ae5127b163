// The vector encoders. CMake compiles this file once for each instruction set. Products and sums may be fused
// here, so no code depends on a sum of a product that is inexact.
#include "cpu/kernels.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {
namespace {

using Grid = CodeRule::Grid;
using LaneBytes = uint8_t __attribute__((vector_size(kLanes)));
using Four = int32_t __attribute__((vector_size(16)));

template <class Vector>
Vector greater(Vector a, Vector b) {
  return a > b ? a : b;
}

// A NaN in `a` is passed over.
template <class Vector>
Vector lesser(Vector a, Vector b) {
  return a < b ? a : b;
}

// The greatest of every fourth lane.
Four greater_quarter(Ints x) {
  Four peak{x[0], x[1], x[2], x[3]};
  for (size_t i = 4; i < kLanes; i += 4) peak = greater(peak, Four{x[i], x[i + 1], x[i + 2], x[i + 3]});
  return peak;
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

// The greatest of each of four vectors' lanes.
Four greatest_of_each(const Four (&x)[4]) {
  const auto fold = [](Four a, Four b) {
    return greater((Four)zip_low<4>((Bytes16)a, (Bytes16)b), (Four)zip_high<4>((Bytes16)a, (Bytes16)b));
  };
  return fold(fold(x[0], x[2]), fold(x[1], x[3]));
}

// Four blocks at a time, since in short ones the step across the lanes is most of the work.
template <DType Type>
void raise_typed(const uint8_t* data, size_t count, size_t block, uint32_t* peaks) {
  const auto peak_from = [=](size_t at) {
    Ints peak{};
    for_spans(at, fewer(at + block, count),
              [&](Span span) { peak = greater(peak, magnitude_bits(span.widen<Type>(data))); });
    return greater_quarter(peak);
  };
  size_t at = 0;
  for (; at + 4 * block <= count; at += 4 * block, peaks += 4) {
    Four found[4]{};
    if (block % kLanes == 0) {
      Ints wide[4]{};
      for (size_t i = at; i < at + block; i += kLanes) {
        for (size_t n = 0; n < 4; ++n)
          wide[n] = greater(wide[n], magnitude_bits(Span{i + n * block, kLanes}.widen<Type>(data)));
      }
      for (size_t n = 0; n < 4; ++n) found[n] = greater_quarter(wide[n]);
    } else {
      for (size_t n = 0; n < 4; ++n) found[n] = peak_from(at + n * block);
    }
    store(peaks, greater(load<Four>(peaks), greatest_of_each(found)));
  }
  for (; at < count; at += block, ++peaks)
    *peaks = greater<uint32_t>(*peaks, greatest_of_each({peak_from(at)})[0]);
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
  const Floats clamped = (Floats)lesser(magnitude_bits(scaled), (Ints)splat(kFormat.largest));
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
  const Words sign = (Words)scaled & ~kMagnitudeMask;
  return {codes | (negative & int32_t{kFormat.sign_bit}), (Floats)((Words)(shifted - rounder) | sign)};
}

// Calls visit(span, its block) from `begin` to `end`, in one loop where no vector can lie in two blocks.
template <class Visit>
__attribute__((flatten)) void for_spans_in_blocks(size_t begin, size_t end, size_t block_size, Visit visit) {
  size_t block = begin / block_size, edge = (block + 1) * block_size;
  for (size_t at = begin, stop; at < end; at = stop) {
    stop = block_size % kLanes == 0 ? end : fewer(end, (at / block_size + 1) * block_size);
    for_spans(at, stop, [&](Span span) {
      if (span.at == edge) ++block, edge += block_size;
      visit(span, block);
    });
  }
}

// Two loops take turns on a piece of the row, since the processor cannot overlap the rounds of one long loop.
// The arguments are copies, which the stores to `codes` cannot change.
template <Grid Kind>
ErrorSums round_on(const CodeRule rule, const ScaledRow row, uint8_t* codes) {
  constexpr size_t kPiece = 1024;
  alignas(64) float piece[kPiece];
  Floats squared_errors{}, squared_sizes{};
  for (size_t begin = 0; begin < row.count; begin += kPiece) {
    const size_t end = fewer(begin + kPiece, row.count);
    const auto in_piece = [begin](Span span) { return Span{span.at - begin, span.count}; };
    for_spans_in_blocks(begin, end, row.block, [&](Span span, size_t block) {
      const Floats values = span.get(row.values), factor = splat(row.factors[block]);
      in_piece(span).set(piece,
                         rounded_to(rule.quotient, rule.multiplies ? values * factor : values / factor));
    });
    for_spans_in_blocks(begin, end, row.block, [&](Span span, size_t block) {
      const Floats scaled = in_piece(span).get(piece), source = span.get(row.source);
      const Nearest nearest =
          Kind == Grid::Integers ? nearest_integers(rule, scaled) : nearest_minifloats<Kind>(rule, scaled);
      const LaneBytes bytes = low_bytes(nearest.codes);
      std::memcpy(codes + span.at, &bytes, span.count);
      const Floats errors = nearest.values * row.steps[block] - source;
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

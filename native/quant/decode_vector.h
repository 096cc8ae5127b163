// A vector of codes as floats. The decoders and the products are both built on it.
#pragma once

#include "cpu/vector_math.h"
#include "quant/decode_kernels.h"

namespace shardsmith::ISA {

// `spread_nibbles` leaves other bits above each nibble, and `e2m1_magnitudes` ignores all but the low three.
#if defined(__AVX512F__)
inline Words spread_bytes(const uint8_t* from) { return (Words)_mm512_cvtepu8_epi32(load<__m128i>(from)); }
inline Halves spread_signed(const uint8_t* from) { return (Halves)_mm256_cvtepi8_epi16(load<__m128i>(from)); }
inline Words spread_nibbles(const uint8_t* from) {
  const __m512i words =
      _mm512_mask_set1_epi32(_mm512_set1_epi32(load<int>(from)), 0xff00, load<int>(from + 4));
  return (Words)words >> Words{0, 4, 8, 12, 16, 20, 24, 28, 0, 4, 8, 12, 16, 20, 24, 28};
}
inline Floats e2m1_magnitudes(Words codes) {
  return _mm512_permutexvar_ps((__m512i)codes, Floats{0, .5, 1, 1.5, 2, 3, 4, 6, 0, .5, 1, 1.5, 2, 3, 4, 6});
}
// Permuting a short table, a register at a time, is several times faster than a gather.
inline Floats look_up(const float* table, size_t size, Words at) {
  if (size > 16 * kLanes) return _mm512_i32gather_ps((__m512i)at, table, 4);
  __m512 found{};
  for (uint32_t first = 0; first < size; first += kLanes) {
    const __m512 entries = _mm512_maskz_loadu_ps((1u << fewer(size - first, kLanes)) - 1, table + first);
    const __mmask16 reached = _mm512_cmpge_epu32_mask((__m512i)at, _mm512_set1_epi32(first));
    found = _mm512_mask_permutexvar_ps(found, reached, (__m512i)at, entries);
  }
  return found;
}
#elif defined(__AVX2__)
inline __m128i load_eight(const uint8_t* from) { return _mm_cvtsi64_si128(load<int64_t>(from)); }
inline Words spread_bytes(const uint8_t* from) { return (Words)_mm256_cvtepu8_epi32(load_eight(from)); }
inline Halves spread_signed(const uint8_t* from) { return (Halves)_mm_cvtepi8_epi16(load_eight(from)); }
inline Words spread_nibbles(const uint8_t* from) {
  return (Words{} + load<uint32_t>(from)) >> Words{0, 4, 8, 12, 16, 20, 24, 28};
}
inline Floats e2m1_magnitudes(Words codes) {
  return _mm256_permutevar8x32_ps(Floats{0, .5, 1, 1.5, 2, 3, 4, 6}, (__m256i)codes);
}
inline Floats look_up(const float* table, size_t /*size*/, Words at) {
  return _mm256_i32gather_ps(table, (__m256i)at, 4);
}
#else
inline Words spread_bytes(const uint8_t* from) {
  return (Words)vmovl_u16(vget_low_u16(vmovl_u8(vcreate_u8(load<uint32_t>(from)))));
}
inline Halves spread_signed(const uint8_t* from) {
  return (Halves)vget_low_s16(vmovl_s8(vcreate_s8(load<uint32_t>(from))));
}
inline Words spread_nibbles(const uint8_t* from) {
  return (Words{} + uint32_t{load<uint16_t>(from)}) >> Words{0, 4, 8, 12};
}
inline Floats e2m1_magnitudes(Words codes) {
  const Words low = codes & 7;
  return select(low < 2, (Floats)(low * 0x3f000000), (Floats)((low + 252) << 22));
}
inline Floats look_up(const float* table, size_t /*size*/, Words at) {
  return Floats{table[at[0]], table[at[1]], table[at[2]], table[at[3]]};
}
#endif

// Moved under the exponent of FP16, E4M3 is 256 times too small, subnormals included. Only the NaN code
// carries into the exponent's top bit, which makes it a NaN there too.
inline Floats widen_e4m3(const uint8_t* from) {
  const Halves bits = (spread_signed(from) << 7) & 0xbfff;
  return widen_f16(bits | ((bits + 0x80) & 0x4000)) * 256.0f;
}

template <CodeType Type>
inline Floats load_codes(const uint8_t* from) {
  if constexpr (Type == CodeType::E4m3) {
    return widen_e4m3(from);
  } else if constexpr (Type == CodeType::E2m1) {
    const Words codes = spread_nibbles(from);
    return (Floats)((Words)e2m1_magnitudes(codes) | (codes << 28 & ~kMagnitudeMask));
  } else {
    constexpr int kSpare = 32 - code_bits(Type);
    const Words codes = code_bits(Type) == 8 ? spread_bytes(from) : spread_nibbles(from);
    const bool is_signed = Type == CodeType::Int8 || Type == CodeType::Int4;
    return __builtin_convertvector(
        is_signed ? (Ints)(codes << kSpare) >> kSpare : (Ints)(codes & (~0u >> kSpare)), Floats);
  }
}

// The codes of a span, and zeros after them. Only a span of one code may start inside a byte.
template <CodeType Type>
inline Floats codes_of(Span span, const uint8_t* codes) {
  constexpr size_t kPerByte = 8 / code_bits(Type);
  const uint8_t* const from = codes + span.at / kPerByte;
  if (span.count == kLanes) return load_codes<Type>(from);
  uint8_t padded[kLanes]{};
  std::memcpy(padded, from, (span.count + kPerByte - 1) / kPerByte);
  if (span.at % kPerByte) padded[0] >>= 4;
  return load_codes<Type>(padded);
}

// Calls visit(span of codes, scale, zero) along a run without groups. No span crosses a block's edge.
template <CodeType Type, class Visit>
__attribute__((flatten)) inline void for_block_spans(const CodeRun run, Visit visit) {
  const size_t end = run.first + run.count;
  size_t at = run.first, edge = run.first + run.head;
  for (size_t block = 0; at < end; ++block, at = edge, edge += run.block_cols) {
    const Floats scale = splat(run.scales[block]), zero = splat(run.zeros ? run.zeros[block] : 0);
    if (code_bits(Type) == 4 && at % 2) visit(Span{at++, 1}, scale, zero);
    for_spans(at, fewer(edge, end), [&](Span span) { visit(span, scale, zero); });
  }
}

template <CodeType Type>
struct CodeTag {
  static constexpr CodeType kType = Type;
};

// Calls use(tag), so that the type is tested once, outside every loop.
template <class Use>
inline void with_code_type(CodeType type, Use use) {
  if (type == CodeType::E4m3) use(CodeTag<CodeType::E4m3>{});
  if (type == CodeType::E2m1) use(CodeTag<CodeType::E2m1>{});
  if (type == CodeType::Int8) use(CodeTag<CodeType::Int8>{});
  if (type == CodeType::Uint8) use(CodeTag<CodeType::Uint8>{});
  if (type == CodeType::Int4) use(CodeTag<CodeType::Int4>{});
  if (type == CodeType::Uint4) use(CodeTag<CodeType::Uint4>{});
}

}  // namespace shardsmith::ISA

// What differs between instruction sets: the vector width, half-precision conversion and interleaving.
// Arithmetic uses the compiler's vector operators. `ISA` names the namespace of this build.
#pragma once

#include "cpu/dtype.h"

#if defined(__x86_64__)
// GCC 12 warns about the deliberately undefined operands inside its own AVX-512 header.
#if !defined(__clang__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#if !defined(__clang__)
#pragma GCC diagnostic pop
#endif
#else
#include <arm_neon.h>
#endif

namespace shardsmith::ISA {

#if defined(__AVX512F__)
constexpr size_t kLanes = 16;
#elif defined(__AVX2__)
constexpr size_t kLanes = 8;
#else
constexpr size_t kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Words = uint32_t __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Halves = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bytes16 = uint8_t __attribute__((vector_size(16)));

template <class Vector>
inline Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class Vector>
inline void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

#if defined(__AVX512F__)
inline Words zero_extend(Halves x) { return (Words)_mm512_cvtepu16_epi32((__m256i)x); }
inline Floats widen_f16(Halves x) { return (Floats)_mm512_cvtph_ps((__m256i)x); }
inline Halves narrow_f16(Floats x) { return (Halves)_mm512_cvtps_ph((__m512)x, _MM_FROUND_TO_NEAREST_INT); }
#elif defined(__AVX2__)
inline Words zero_extend(Halves x) { return (Words)_mm256_cvtepu16_epi32((__m128i)x); }
inline Floats widen_f16(Halves x) { return (Floats)_mm256_cvtph_ps((__m128i)x); }
inline Halves narrow_f16(Floats x) { return (Halves)_mm256_cvtps_ph((__m256)x, _MM_FROUND_TO_NEAREST_INT); }
#else
inline Words zero_extend(Halves x) { return (Words)vmovl_u16((uint16x4_t)x); }
inline Floats widen_f16(Halves x) { return (Floats)vcvt_f32_f16((float16x4_t)x); }
inline Halves narrow_f16(Floats x) { return (Halves)vcvt_f16_f32((float32x4_t)x); }
#endif

// Interleaves the elements, of `Size` bytes, in the low or the high halves of two vectors.
#if defined(__x86_64__)
template <size_t Size>
inline Bytes16 zip_low(Bytes16 a, Bytes16 b) {
  return (Bytes16)(Size == 2 ? _mm_unpacklo_epi16((__m128i)a, (__m128i)b)
                             : _mm_unpacklo_epi32((__m128i)a, (__m128i)b));
}
template <size_t Size>
inline Bytes16 zip_high(Bytes16 a, Bytes16 b) {
  return (Bytes16)(Size == 2 ? _mm_unpackhi_epi16((__m128i)a, (__m128i)b)
                             : _mm_unpackhi_epi32((__m128i)a, (__m128i)b));
}
#else
template <size_t Size>
inline Bytes16 zip_low(Bytes16 a, Bytes16 b) {
  return Size == 2 ? (Bytes16)vzip1q_u16((uint16x8_t)a, (uint16x8_t)b)
                   : (Bytes16)vzip1q_u32((uint32x4_t)a, (uint32x4_t)b);
}
template <size_t Size>
inline Bytes16 zip_high(Bytes16 a, Bytes16 b) {
  return Size == 2 ? (Bytes16)vzip2q_u16((uint16x8_t)a, (uint16x8_t)b)
                   : (Bytes16)vzip2q_u32((uint32x4_t)a, (uint32x4_t)b);
}
#endif

inline Ints magnitude_bits(Floats x) { return (Ints)((Words)x & kMagnitudeMask); }

inline Halves narrow_bf16(Floats x) {
  const Words bits = (Words)x;
  const Words rounded = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
  const Words is_nan = (Words)(magnitude_bits(x) > int32_t{kInfinityBits});
  return __builtin_convertvector((rounded & ~is_nan) | (is_nan & uint32_t{kBf16Nan}), Halves);
}

template <DType Type>
inline Floats load_floats(const uint8_t* from) {
  if constexpr (Type == DType::F32) return load<Floats>(from);
  if constexpr (Type == DType::BF16) return (Floats)(zero_extend(load<Halves>(from)) << 16);
  if constexpr (Type == DType::F16) return widen_f16(load<Halves>(from));
}

template <DType Type>
inline void store_floats(uint8_t* to, Floats values) {
  if constexpr (Type == DType::F32) store(to, values);
  if constexpr (Type == DType::BF16) store(to, narrow_bf16(values));
  if constexpr (Type == DType::F16) store(to, narrow_f16(values));
}

}  // namespace shardsmith::ISA

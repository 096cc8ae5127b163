// CRC-32 by carry-less multiplication on x86, and by the CRC instructions on ARM.
#pragma once

#include "cpu/crc32.h"
#include "cpu/kernels.h"
#include "cpu/simd.h"

#if defined(__aarch64__)
#include <arm_acle.h>
#endif

namespace shardsmith::ISA {

#if defined(__x86_64__)

// Folding replaces a 16-byte block by one that has the same remainder when it stands `Distance` bytes later,
// where it is added to the data. These are the factors for the block's two halves.
template <uint64_t Distance>
inline __m128i fold_factors() {
  constexpr uint64_t low = uint64_t{crc_power(8 * Distance + 32)} << 1;
  constexpr uint64_t high = uint64_t{crc_power(8 * Distance - 32)} << 1;
  return _mm_set_epi64x(high, low);
}

struct Narrow {
  using Block = long long __attribute__((vector_size(16)));
  static Block spread(__m128i factors) { return factors; }
  static Block fold(Block x, Block factors) {
    return _mm_clmulepi64_si128(x, factors, 0x00) ^ _mm_clmulepi64_si128(x, factors, 0x11);
  }
};

#if defined(__VPCLMULQDQ__)
struct Wide {
  using Block = long long __attribute__((vector_size(64)));
  static Block spread(__m128i factors) { return _mm512_broadcast_i32x4(factors); }
  static Block fold(Block x, Block factors) {
    return _mm512_clmulepi64_epi128(x, factors, 0x00) ^ _mm512_clmulepi64_epi128(x, factors, 0x11);
  }
};
#endif

// Folds four independent streams, to hide the multiplier's latency, then the four into 16 bytes.
template <class Width>
uint32_t fold_crc32(uint32_t raw, const uint8_t* data, size_t size) {
  using Block = typename Width::Block;
  constexpr size_t kStep = 4 * sizeof(Block);
  if (size < kStep) return scalar::kernels.crc32(raw, data, size);

  Block streams[4];
  std::memcpy(streams, data, kStep);
  streams[0] ^= Block{raw};
  const Block factors = Width::spread(fold_factors<kStep>());
  size_t done = kStep;
  for (; done + kStep <= size; done += kStep) {
    for (size_t i = 0; i < 4; ++i) {
      streams[i] = Width::fold(streams[i], factors) ^ load<Block>(data + done + i * sizeof(Block));
    }
  }

  uint8_t folded[kStep];
  std::memcpy(folded, streams, kStep);
  Narrow::Block last{};
  const auto add = [&last](const uint8_t* block) {
    last = Narrow::fold(last, fold_factors<16>()) ^ load<Narrow::Block>(block);
  };
  for (size_t i = 0; i < kStep; i += 16) add(folded + i);
  for (; done + 16 <= size; done += 16) add(data + done);
  store(folded, last);
  return scalar::kernels.crc32(scalar::kernels.crc32(0, folded, 16), data + done, size - done);
}

inline uint32_t crc32(uint32_t raw, const uint8_t* data, size_t size) {
#if defined(__VPCLMULQDQ__)
  // The first AVX-512 CPUs lack the wide multiplier.
  if (size >= 1024 && __builtin_cpu_supports("vpclmulqdq")) return fold_crc32<Wide>(raw, data, size);
#endif
  return fold_crc32<Narrow>(raw, data, size);
}

#else

inline uint32_t crc32(uint32_t raw, const uint8_t* data, size_t size) {
  size_t done = 0;
  for (; done + 8 <= size; done += 8) raw = __crc32d(raw, load<uint64_t>(data + done));
  return scalar::kernels.crc32(raw, data + done, size - done);
}

#endif

}  // namespace shardsmith::ISA

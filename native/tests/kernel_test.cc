// Compares every instruction set that this CPU has with the scalar reference, bit for bit.
// The reference itself is pinned to torch's casts and zlib's CRC by tests/engine.test.ts.
#include <cstdio>
#include <random>

#include "cpu/kernels.h"

using namespace shardsmith;

namespace {

using Bytes = std::vector<uint8_t>;
constexpr DType kTypes[] = {DType::F32, DType::BF16, DType::F16};

std::mt19937 generator(1);

Bytes random_bytes(size_t size) {
  Bytes bytes(size);
  for (uint8_t& byte : bytes) byte = static_cast<uint8_t>(generator());
  return bytes;
}

// Every 16-bit pattern. For FP32 they are the upper half, with lower halves at and beside both kinds of tie.
Bytes patterns(DType type) {
  Bytes bytes;
  const auto push = [&](uint32_t half) { bytes.insert(bytes.end(), {uint8_t(half), uint8_t(half >> 8)}); };
  for (uint32_t high = 0; high < 0x10000; ++high) {
    if (type != DType::F32) {
      push(high);
      continue;
    }
    for (uint32_t low : {0x0, 0x1, 0xfff, 0x1000, 0x1001, 0x3000, 0x7fff, 0x8000, 0x8001, 0xefff, 0xf000}) {
      push(low);
      push(high);
    }
  }
  return bytes;
}

bool casts_agree(const Kernels& kernels, DType from, DType to) {
  constexpr size_t kCount = 37;  // Short and odd: tails run, and both verdicts on overflow occur.
  const Bytes input = patterns(from);
  for (size_t at = 0; at < input.size(); at += kCount * size_of(from)) {
    const size_t count = std::min(kCount, (input.size() - at) / size_of(from));
    Bytes expected(kCount * 4), actual(kCount * 4);
    const bool fits = scalar::kernels.cast(&input[at], from, expected.data(), to, count);
    if (kernels.cast(&input[at], from, actual.data(), to, count) != fits || actual != expected) return false;
  }
  return true;
}

bool casts_agree(const Kernels& kernels) {
  for (DType from : kTypes) {
    for (DType to : kTypes) {
      if (from != to && !casts_agree(kernels, from, to)) return false;
    }
  }
  return true;
}

bool transposes_agree(const Kernels& kernels) {
  for (int trial = 0; trial < 400; ++trial) {
    const size_t size = trial % 2 ? 2 : 4, rows = 1 + generator() % 75, cols = 1 + generator() % 75;
    const size_t from_pitch = (cols + generator() % 3) * size, to_pitch = (rows + generator() % 3) * size;
    const Bytes input = random_bytes(rows * from_pitch);
    Bytes expected = random_bytes(cols * to_pitch), actual = expected;
    scalar::kernels.transpose(input.data(), from_pitch, expected.data(), to_pitch, rows, cols, size);
    kernels.transpose(input.data(), from_pitch, actual.data(), to_pitch, rows, cols, size);
    if (actual != expected) return false;
  }
  return true;
}

bool crcs_agree(const Kernels& kernels) {
  const Bytes input = random_bytes(2600);
  for (size_t size = 0; size < 2500; ++size) {
    const uint32_t raw = generator();
    const uint8_t* data = &input[size % 67];
    if (kernels.crc32(raw, data, size) != scalar::kernels.crc32(raw, data, size)) return false;
  }
  return true;
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  for (const Kernels* kernels : supported_kernels()) {
    if (kernels == &scalar::kernels) continue;
    const auto report = [&](const char* what, bool ok) {
      std::printf("%s %s: %s\n", kernels->name, what, ok ? "ok" : "DIFFERS");
      ++(ok ? passed : failed);
    };
    report("cast", casts_agree(*kernels));
    report("transpose", transposes_agree(*kernels));
    report("crc32", crcs_agree(*kernels));
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}

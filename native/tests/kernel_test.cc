// Compares every instruction set that this CPU has with the scalar reference: the data path bit for bit, and
// the runtime's operations within their rounding.
// The reference itself is pinned to torch's casts and zlib's CRC by tests/engine.test.ts.
#include <cmath>
#include <cstdio>
#include <random>

#include "cpu/device.h"
#include "runtime/self_test.h"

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

std::vector<float> random_floats(size_t count) {
  std::vector<float> values(count);
  for (float& value : values) value = (static_cast<float>(generator()) - 0x1p31f) * 0x1p-29f;
  return values;
}

bool decoders_agree(const Kernels& kernels) {
  for (int trial = 0; trial < 3000; ++trial) {
    const CodeType type = static_cast<CodeType>(trial % 6);
    const size_t first = generator() % 9, count = 1 + generator() % 300, block_cols = 1 + generator() % 70;
    const Bytes codes = random_bytes(((first + count) * code_bits(type) + 7) / 8);
    const auto scales = random_floats(count), zeros = random_floats(count), columns = random_floats(count);
    std::vector<uint32_t> groups(count);
    for (uint32_t& group : groups) group = generator() % count;
    const auto maybe = [](const auto& array) { return generator() % 3 ? nullptr : array.data(); };
    const CodeRun run{type,
                      codes.data(),
                      first,
                      count,
                      scales.data(),
                      maybe(zeros),
                      1 + generator() % block_cols,
                      block_cols,
                      maybe(groups),
                      count,
                      maybe(columns)};
    for (const auto kernel : {&Decoders::widen, &Decoders::reach}) {
      std::vector<float> expected = random_floats(count + 16), actual = expected;
      (scalar::decoders.*kernel)(run, expected.data());
      (kernels.decoders.*kernel)(run, actual.data());
      if (std::memcmp(actual.data(), expected.data(), actual.size() * sizeof(float)) != 0) return false;
    }
  }
  return true;
}

bool nibble_moves_agree(const Kernels& kernels) {
  for (size_t count = 1; count < 100; ++count) {
    const Bytes pairs = random_bytes(2 * count);
    std::vector<uint32_t> words(8 * count);
    for (uint32_t& word : words) word = generator();
    const auto moved = [&](const Decoders& decoders) {
      Bytes rows(2 * count + 64);
      std::vector<uint32_t> turned(8 * count + 16);
      decoders.split_pairs(pairs.data(), 2 * count, &rows[count], &rows[0]);
      decoders.transpose_nibbles(words.data(), count, turned.data());
      return std::pair(rows, turned);
    };
    if (moved(kernels.decoders) != moved(scalar::decoders)) return false;
  }
  return true;
}

// Values of many sizes beside their casts, some of them moved and a few not finite.
bool measures_agree(const Kernels& kernels) {
  const auto close = [](double x, double y) { return std::fabs(x - y) <= 1e-5 * std::fabs(y) + 1e-7; };
  const Measures &actual = kernels.measures, &expected = scalar::measures;
  for (size_t count = 1; count < 300; ++count) {
    const DType type = kTypes[count % 3];
    std::vector<float> a(count), b(count), reaches(count);
    for (size_t i = 0; i < count; ++i) {
      uint8_t rounded[4];
      a[i] = std::ldexp(static_cast<float>(generator()) - 0x1p31f, -28 - static_cast<int>(generator() % 30));
      store_element(rounded, 0, type, a[i] * (i % 5 == 0 ? 1.002f : 1));
      b[i] = load_element(rounded, 0, type);
      reaches[i] = std::fabs(a[i]) * 0.0005f * (i % 4);
    }
    const Difference d = actual.difference(a.data(), b.data(), count),
                     e = expected.difference(a.data(), b.data(), count);
    const Softmaxes s = actual.softmaxes(a.data(), b.data(), count),
                    t = expected.softmaxes(a.data(), b.data(), count);
    if (!close(d.squared_error / e.squared_error, 1) || !close(d.squared_size, e.squared_size) ||
        d.largest_error != e.largest_error || d.largest_size != e.largest_size || s.peak_a != t.peak_a ||
        s.peak_b != t.peak_b || !close(s.sum_a, t.sum_a) || !close(s.sum_b, t.sum_b) ||
        !close(s.cross, t.cross)) {
      return false;
    }
    b[count / 2] = NAN;
    a[count / 3] = INFINITY;
    for (const Rounding rounding : {kExact, rounding_of(type)}) {
      for (const Slack slack : {Slack{}, Slack{reaches.data(), 0.001f}}) {
        if (actual.count_apart(a.data(), b.data(), count, kExact, rounding, slack) !=
            expected.count_apart(a.data(), b.data(), count, kExact, rounding, slack)) {
          return false;
        }
      }
    }
  }
  return true;
}

bool operations_agree(const Kernels& kernels) {
  Workers workers(3);
  bool agree = true;
  for (const CaseResult& result : self_test(*open_cpu_device(kernels, workers, 1 << 20))) {
    if (!result.passed()) std::printf("%s is off by %g\n", result.name.c_str(), result.error);
    agree &= result.passed();
  }
  return agree;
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
    report("decoders", decoders_agree(*kernels) && nibble_moves_agree(*kernels));
    report("measures", measures_agree(*kernels));
    report("operations", operations_agree(*kernels));
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}

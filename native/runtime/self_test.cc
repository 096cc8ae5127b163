#include "runtime/self_test.h"

#include <cmath>
#include <functional>
#include <variant>

#include "cpu/reference.h"
#include "runtime/self_test_bench.h"

namespace shardsmith {
namespace {

using Body = std::function<void(Bench&)>;
using Sizes = std::vector<size_t>;
using Types = std::vector<std::variant<DType, PackedSample>>;
enum MatrixFlags { kPlain = 0, kBias = 1, kTransposed = 2, kReused = 4 };

Body multiply(Sizes group_rows, size_t in, size_t out, Types types, int flags = kPlain) {
  return [=](Bench& b) {
    std::vector<Group> groups;
    size_t rows = 0;
    for (const size_t count : group_rows) {
      const auto& type = types[groups.size() % types.size()];
      const PackedSample* const packed = std::get_if<PackedSample>(&type);
      const MatrixPtr matrix =
          packed ? b.matrix(out, in, *packed, flags & kReused)
                 : b.matrix(out, in, std::get<DType>(type), flags & kTransposed, flags & kReused);
      groups.push_back({rows, count, matrix, flags & kBias ? b.input(out) : nullptr});
      rows += count;
    }
    const size_t uses = flags & kReused ? 2 : 1;
    if (groups.size() == 1) b.device.expect(std::vector(uses, groups[0].matrix));
    for (size_t use = 0; use < uses; ++use) {
      b.device.run(Multiply{b.input(rows * in), b.output(rows * out), in, out, groups});
    }
  };
}

Body normalize(size_t rows, size_t width, bool centred, float spread, float centre, float weight_offset = 0) {
  return [=](Bench& b) {
    b.device.run(Normalize{b.input(rows * width, spread, centre), b.input(width),
                           centred ? b.input(width) : nullptr, b.output(rows * width), rows, width, 1e-5f,
                           centred, weight_offset});
  };
}

Body activate(Activation activation, size_t count, bool gated, float spread, float limit = kNoLimit,
              float offset = 0) {
  return [=](Bench& b) {
    b.device.run(Activate{b.input(count, spread),
                          gated ? b.input(count, limit == kNoLimit ? 1 : spread) : nullptr, b.output(count),
                          count, activation, limit, offset});
  };
}

Body scale(size_t rows, size_t width, bool scored) {
  return [=](Bench& b) {
    b.device.run(Scale{b.input(rows * width), scored ? b.input(rows, 5) : nullptr, b.output(rows * width),
                       rows, width, -2.5f});
  };
}

// The values are multiples of 1/64, so a scale that is a power of two gives many ties. The first are zeros.
Body round_input(RoundedCode code, size_t rows, size_t width, float spread, float scale) {
  return [=](Bench& b) {
    std::vector<float> x = b.noise(rows * width, spread);
    for (float& value : x) value = std::round(value * 64) / 64;
    std::fill_n(x.begin(), kNvfp4Run, 0.0f);
    b.device.run(RoundInput{b.put(x), b.output(x.size()), rows, width, code, scale});
  };
}

Body rotate(size_t rows, size_t heads, size_t head_dim) {
  return [=](Bench& b) {
    const size_t count = rows * heads * head_dim;
    b.device.run(Rotate{b.input(count), b.input(rows * head_dim), b.output(count), rows, heads, head_dim});
  };
}

// Sequences lie end to end after `cached` keys, which the first of them sees too.
Body attend(Sizes lengths, size_t cached, size_t window, size_t heads, size_t kv_heads, size_t head_dim,
            size_t value_dim, bool sinks = false) {
  return [=](Bench& b) {
    std::vector<KeyRange> ranges;
    size_t start = 0, keys = cached;
    for (const size_t length : lengths) {
      for (size_t i = 0; i < length; ++i) {
        ++keys;
        ranges.push_back(
            {static_cast<uint32_t>(keys - std::min(window, keys - start)), static_cast<uint32_t>(keys)});
      }
      start = keys;
    }
    const size_t rows = ranges.size();
    b.device.run(Attend{b.input(rows * heads * head_dim, 3), b.input(keys * kv_heads * head_dim, 3),
                        b.input(keys * kv_heads * value_dim), b.put(ranges),
                        b.output(rows * heads * value_dim), rows, heads, kv_heads, head_dim, value_dim,
                        1 / std::sqrt(static_cast<float>(head_dim)), sinks ? b.input(heads, 3, 5) : nullptr});
  };
}

// Each query sees all keys of its sequence, and those lie `gap` apart. A bias goes by distance.
Body attend_both_ways(Sizes lengths, size_t gap, size_t heads, size_t head_dim, int32_t reach) {
  return [=](Bench& b) {
    std::vector<KeyRange> ranges;
    std::vector<uint32_t> own;
    uint32_t keys = 0;
    for (const uint32_t length : lengths) {
      for (uint32_t i = 0; i < length; ++i) {
        ranges.push_back({keys, keys + length});
        own.push_back(keys + i);
      }
      keys += length + gap;
    }
    const size_t rows = own.size(), width = heads * head_dim;
    b.device.run(Attend{b.input(rows * width),
                        b.input(keys * width),
                        b.input(keys * width),
                        b.put(ranges),
                        b.output(rows * width),
                        rows,
                        heads,
                        heads,
                        head_dim,
                        head_dim,
                        0.7f,
                        nullptr,
                        {b.input((2 * reach + 1) * heads, 4), b.put(own), reach}});
  };
}

enum RouteFlags { kSoftmax = 0, kSigmoid = 1, kBiased = 2, kRenormalized = 4, kGiven = 8 };

// The experts' rows are combined by the choices, so that a wrong choice among tied logits shows as well.
// Biased ranks have no ties, since rounding would decide them.
Body route(size_t rows, size_t experts, size_t top_k, int flags, float scale = 1, ExpertGroups groups = {}) {
  return [=](Bench& b) {
    constexpr size_t kWidth = 37;
    const bool sigmoid = flags & kSigmoid, biased = flags & kBiased,
               plain = !sigmoid && !biased && groups.count == 1;
    std::vector<float> logits = b.noise(rows * experts, 4, sigmoid ? -1 : 90);
    for (float& logit : logits) logit = biased ? logit : std::round(logit * 4) / 4;
    uint32_t* choices = b.indices(rows * top_k, experts);
    float* weights = b.input(rows * top_k);
    b.device.run(Route{b.put(logits), choices, weights, rows, experts, top_k, (flags & kRenormalized) != 0,
                       (flags & kGiven) != 0, scale, sigmoid,
                       biased ? b.input(experts, 0.3f, -0.5f) : nullptr, groups,
                       plain ? nullptr : b.input(2 * rows * experts)});
    b.device.run(
        Combine{b.input(experts * kWidth), choices, weights, b.output(rows * kWidth), rows, top_k, kWidth});
  };
}

std::vector<std::pair<const char*, Body>> cases() {
  constexpr DType F32 = DType::F32, BF16 = DType::BF16, F16 = DType::F16;
  using Packing = PackedLayout::Packing;
  constexpr PackedSample FP8{CodeType::E4m3, 8, 48}, FP4{CodeType::E2m1, 1, 16}, INT8{CodeType::Int8, 1, 999},
      UINT8{CodeType::Uint8, 1, 32, Packing::Gptq}, INT4{CodeType::Int4, 1, 64, Packing::RowPairs},
      UINT4{CodeType::Uint4, 1, 32, Packing::Awq}, ODD_BLOCKS{CodeType::Int4, 3, 7};
  constexpr size_t kNoWindow = SIZE_MAX;
  return {
      {"multiply 1 x 1 x 1", multiply({1}, 1, 1, {F32})},
      {"multiply one row, bf16", multiply({1}, 131, 101, {BF16}, kBias)},
      {"multiply a few rows, fp16", multiply({7}, 67, 13, {F16})},
      {"multiply a few rows, fp32", multiply({3}, 259, 5, {F32}, kBias)},
      {"multiply fp32", multiply({19}, 45, 103, {F32}, kBias)},
      {"multiply bf16, deep", multiply({37}, 1051, 11, {BF16})},
      {"multiply fp16, many rows", multiply({311}, 19, 71, {F16}, kBias)},
      {"multiply, wide and high", multiply({261}, 21, 263, {BF16}, kBias)},
      {"multiply transposed", multiply({67}, 35, 397, {BF16}, kTransposed)},
      {"multiply twice", multiply({2}, 33, 199, {F32}, kReused | kTransposed)},
      {"grouped multiply", multiply({1, 70, 9, 33, 2}, 41, 67, {BF16})},
      {"grouped multiply, mixed types", multiply({17, 5, 50}, 23, 9, {F16, F32, BF16}, kBias | kReused)},
      {"packed multiply one row", multiply({1}, 531, 101, {FP4}, kBias)},
      {"packed multiply, many rows", multiply({67}, 291, 103, {FP8})},
      {"packed multiply twice", multiply({3}, 77, 199, {UINT4}, kReused)},
      {"packed grouped multiply, few rows",
       multiply({1, 2, 3, 8, 5, 1}, 275, 13, {FP8, FP4, INT8, UINT8, INT4, UINT4})},
      {"packed grouped multiply, many rows",
       multiply({9, 66, 17, 9, 20, 65}, 275, 13, {FP8, FP4, INT8, UINT8, INT4, UINT4}, kBias)},
      {"packed grouped multiply, mixed", multiply({2, 11, 4}, 41, 19, {BF16, INT4, ODD_BLOCKS}, kReused)},
      {"RMSNorm", normalize(5, 1037, false, 2, 0)},
      {"RMSNorm near epsilon", normalize(67, 6, false, 0.003f, 0)},
      {"LayerNorm", normalize(3, 263, true, 1, 3)},
      {"RMSNorm with an offset", normalize(3, 77, false, 2, 0, 1)},
      {"gated SiLU", activate(Activation::Silu, 1013, true, 6)},
      {"SiLU of large values", activate(Activation::Silu, 77, false, 300)},
      {"GELU", activate(Activation::Gelu, 1013, false, 5)},
      {"gated tanh GELU", activate(Activation::GeluTanh, 1013, true, 5)},
      {"tanh GELU of large values", activate(Activation::GeluTanh, 77, false, 300)},
      {"gated ReLU", activate(Activation::Relu, 77, true, 5)},
      {"quick GELU", activate(Activation::QuickGelu, 77, false, 5)},
      {"clamped quick GELU with an offset", activate(Activation::QuickGelu, 1013, true, 12, 7, 1)},
      {"scale", scale(1, 1031, false)},
      {"scale by scores", scale(131, 137, true)},
      {"add", [](Bench& b) { b.device.run(Add{b.input(1031), b.input(1031), b.output(1031), 1031}); }},
      {"round to E4M3", round_input(RoundedCode::E4m3, 7, 131, 5, 0.01f)},
      {"round to E4M3, ties and subnormals", round_input(RoundedCode::E4m3, 3, 67, 2, 16)},
      {"round to INT8", round_input(RoundedCode::Int8, 7, 131, 5, 0x1p-5f)},
      {"round to NVFP4", round_input(RoundedCode::E2m1, 9, 83, 3, 0.001f)},
      {"round to NVFP4, ties and the least scale", round_input(RoundedCode::E2m1, 19, 33, 1, 32)},
      {"RoPE", rotate(7, 3, 74)},
      {"RoPE on one pair", rotate(1, 1, 2)},
      {"attention", attend({71}, 0, kNoWindow, 2, 2, 10, 10)},
      {"attention, grouped and batched", attend({5, 1, 21}, 0, kNoWindow, 6, 2, 35, 35)},
      {"attention, heads of 128", attend({35}, 0, kNoWindow, 2, 1, 128, 128)},
      {"attention, heads of 250", attend({33}, 3, kNoWindow, 1, 1, 250, 250)},
      {"attention with a window", attend({37, 9}, 0, 4, 2, 1, 7, 7)},
      {"attention over a cache", attend({1}, 531, kNoWindow, 3, 1, 130, 130)},
      {"attention over a cache, with a window", attend({19}, 300, 263, 1, 1, 6, 6)},
      {"attention with narrow values", attend({9}, 30, kNoWindow, 2, 2, 192, 128)},
      {"attention with wide values and sinks", attend({19, 3}, 0, 9, 6, 2, 6, 67, true)},
      {"attention over a cache, with narrow values and sinks",
       attend({2}, 140, kNoWindow, 4, 2, 12, 6, true)},
      {"attention over a cache, with wide values", attend({1}, 9, kNoWindow, 2, 2, 10, 131)},
      {"attention both ways, with a bias", attend_both_ways({41, 3, 9}, 2, 3, 10, 7)},
      {"attention of a few rows, with a bias", attend_both_ways({1, 3}, 5, 2, 10, 1)},
      {"copy a column",
       [](Bench& b) { b.device.run(Copy{b.input(2 * 531), b.output(3 * 531), 531, 1, 2, 3}); }},
      {"copy", [](Bench& b) { b.device.run(Copy{b.input(9 * 53), b.output(9 * 41), 9, 37, 53, 41}); }},
      {"gather",
       [](Bench& b) { b.device.run(Gather{b.input(5 * 67), b.indices(13, 5), b.output(13 * 67), 13, 67}); }},
      {"route and combine", route(19, 7, 2, kSoftmax)},
      {"route among many, renormalized", route(5, 131, 9, kRenormalized)},
      {"route to all", route(3, 3, 3, kRenormalized)},
      {"route as given", route(11, 37, 3, kGiven)},
      {"route as given, renormalized", route(11, 5, 2, kGiven | kRenormalized)},
      {"route, scaled", route(5, 7, 2, kRenormalized, 2.5f)},
      {"route by sigmoid", route(7, 37, 5, kSigmoid)},
      {"route with a bias", route(7, 19, 3, kBiased | kRenormalized)},
      {"route in tied groups", route(9, 35, 4, kSoftmax, 16, {7, 2, 1})},
      {"route in groups, by sigmoid with a bias",
       route(7, 222, 8, kSigmoid | kBiased | kRenormalized, 2.5f, {6, 3, 2})},
      {"route to all of many groups", route(2, 105, 9, kSigmoid | kBiased, 1, {35, 3, 3})},
      {"route as given, by sigmoid",
       route(5, 12, 3, kSigmoid | kBiased | kRenormalized | kGiven, 2, {3, 1, 2})},
  };
}

std::vector<float> result_on(Device& device, const Body& body) {
  Bench bench(device);
  body(bench);
  return bench.result();
}

double error_of(const std::vector<float>& actual, const std::vector<float>& expected) {
  double error = 0, largest = 0;
  for (size_t i = 0; i < expected.size(); ++i) {
    const bool stray = (expected[i] == Bench::kUnwritten) != (actual[i] == Bench::kUnwritten);
    if (stray || !std::isfinite(actual[i])) return INFINITY;
    error = std::max(error, std::fabs(double{actual[i]} - expected[i]));
    largest = std::max(largest, std::fabs(double{expected[i]}));
  }
  return error / largest;
}

}  // namespace

std::vector<CaseResult> self_test(Device& device) {
  const std::unique_ptr<Device> reference = open_reference_device();
  std::vector<CaseResult> results;
  for (const auto& [name, body] : cases()) {
    results.push_back({name, error_of(result_on(device, body), result_on(*reference, body))});
  }
  return results;
}

}  // namespace shardsmith

// The table that every device must pass, and the cases that lie at these kernels' own edges.
#include <numeric>

#include "cuda/device.h"
#include "cuda/open.h"
#include "cuda/shim/control.h"
#include "cuda/tests/rig.h"

namespace shardsmith::tests {
namespace {

std::function<void()> against_reference(std::function<void(Rig&)> body) {
  return [=] { compare(*cuda::open_device(64 << 20), [&](Rig& rig, bool) { body(rig); }); };
}

void passes_self_test(Device& device) {
  require(device.name() == "CPU shim", "the shim names itself");
  for (const CaseResult& result : self_test(device)) require_passed(result);
}

void multiply_at_tile_edges(Rig& rig) {
  for (const size_t in : {16, 257, 500}) {
    rig.device.run(rig.product(rig.matrices(7, 129, in), {1, 8, 9, 64, 65, 128, 129}));
  }
}

void experts_share_launches() {
  compare(*cuda::open_device(64 << 20), [](Rig& rig, bool tested) {
    rig.device.run(rig.product(rig.matrices(200, 9, 5), {3, 11}));
    if (tested) require(shim::counters().launches == 4, "two kernels take 100 experts each in two launches");
  });
}

// Keys that no query sees are NaN, and the arrays end with the last key that one does.
void attend(Rig& rig, const std::vector<KeyRange>& ranges, size_t heads, size_t kv_heads, size_t head_dim) {
  const size_t pitch = kv_heads * head_dim, count = ranges.size() * heads * head_dim;
  const auto keys = [&] {
    std::vector<float> values;
    for (const KeyRange& range : ranges) {
      values.resize(std::max(values.size(), range.end * pitch), NAN);
      const std::vector<float> seen = rig.noise((range.end - range.begin) * pitch);
      std::copy(seen.begin(), seen.end(), values.begin() + range.begin * pitch);
    }
    return rig.put(values);
  };
  rig.device.run(Attend{rig.input(count), keys(), keys(), rig.put(ranges), rig.output(count), ranges.size(),
                        heads, kv_heads, head_dim, head_dim, 0.5f});
}

void attend_at_every_head_size(Rig& rig) {
  for (const size_t head_dim : {1, 64, 65, 128, 129, 255, 256}) {
    attend(rig, {{0, 1}, {0, 32}, {0, 33}, {31, 70}, {69, 70}}, 14, 2, head_dim);
    attend(rig, {{3, 4}, {0, 77}}, 4, 2, head_dim);
  }
}

void attend_around_unwritten_keys(Rig& rig) {
  attend(rig, {{900, 940}, {2, 5}, {9, 11}, {500, 501}, {2, 6}, {903, 945}}, 2, 1, 20);
  attend(rig, {{40, 45}, {7, 9}}, 2, 1, 20);
}

void refuses_a_wide_head() {
  const auto device = open_cuda_device();
  Rig rig(*device);
  require_error("at most 256", [&] { attend(rig, {{0, 1}}, 1, 1, 257); });
}

// The weights are NaN here, so the choices are shown by what they gather.
void route_among_nans(Rig& rig) {
  constexpr size_t kExperts = 70, kTopK = 40;
  std::vector<float> logits = rig.noise(3 * kExperts);
  for (size_t i = 0; i < 2 * kExperts; ++i) {
    if (i < kExperts || i % 3) logits[i] = i % 5 ? NAN : -INFINITY;
  }
  logits[kExperts + 50] = logits[kExperts + 7] = INFINITY;
  uint32_t* choices = rig.reserve<uint32_t>(3 * kTopK);
  rig.device.run(
      Route{rig.put(logits), choices, rig.reserve<float>(3 * kTopK), 3, kExperts, kTopK, true, false});
  rig.device.run(Gather{rig.input(kExperts), choices, rig.output(3 * kTopK), 3 * kTopK, 1});
}

// More work than the largest striding grid has threads, warps or blocks.
void stride_over_the_grid(Rig& rig) {
  constexpr size_t kRows = 33000, kWidth = 32, kCount = kRows * kWidth, kNormalized = 4100;
  const float* x = rig.input(2 * kCount);
  std::vector<uint32_t> order(kRows);
  std::iota(order.rbegin(), order.rend(), 0);
  const uint32_t* indices = rig.put(order);
  rig.device.run(Add{x, x + kCount, rig.output(kCount), kCount});
  rig.device.run(Activate{x, nullptr, rig.output(kCount), kCount, Activation::Silu});
  rig.device.run(Scale{x, x, rig.output(kCount), kRows, kWidth, 3});
  rig.device.run(RoundInput{x, rig.output(kCount), kRows, kWidth, RoundedCode::Int8, 0.01f});
  rig.device.run(Rotate{x, x, rig.output(2 * kCount), kRows, 2, kWidth});
  rig.device.run(Copy{x, rig.output(kCount), kRows, kWidth, kWidth + 1, kWidth});
  rig.device.run(Gather{x, indices, rig.output(kCount), kRows, kWidth});
  rig.device.run(Combine{x, indices, x, rig.output(kCount), kRows, 1, kWidth});
  rig.device.run(Normalize{x, x, x, rig.output(kNormalized * 5), kNormalized, 5, 1e-5f, true});
  rig.device.run(Route{x, rig.reserve<uint32_t>(kRows), rig.output(kRows), kRows, 3, 1, false, false});
}

}  // namespace

Tests kernel_tests() {
  return {
      {"self-test, in little memory", [] { passes_self_test(*open_cuda_device()); }},
      {"self-test, in ample memory", [] { passes_self_test(*cuda::open_device(64 << 20)); }},
      {"multiply at the edges of tiles", against_reference(multiply_at_tile_edges)},
      {"experts share launches", experts_share_launches},
      {"attention at every head size", against_reference(attend_at_every_head_size)},
      {"attention around unwritten keys", against_reference(attend_around_unwritten_keys)},
      {"attention refuses a wide head", refuses_a_wide_head},
      {"routing among NaNs", against_reference(route_among_nans)},
      {"kernels stride over the grid", against_reference(stride_over_the_grid)},
  };
}

}  // namespace shardsmith::tests

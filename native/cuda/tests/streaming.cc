// How weights reach the device: ahead, on demand or once, within the budget, and after failures.
#include <chrono>
#include <future>
#include <thread>

#include "cuda/budget.h"
#include "cuda/device.h"
#include "cuda/shim/control.h"
#include "cuda/tests/rig.h"

namespace shardsmith::tests {
namespace {

using namespace std::chrono_literals;
using Matrices = std::vector<MatrixPtr>;

constexpr size_t kWeightBytes = 128 << 10;
const cuda::Budget budget(kWeightBytes);

std::function<void()> against_reference(std::function<void(Rig&, bool)> body) {
  return [=] { compare(*cuda::open_device(kWeightBytes), body); };
}

size_t bytes_of(const Matrices& matrices) {
  size_t bytes = 0;
  for (const MatrixPtr& matrix : matrices) bytes += matrix->bytes();
  return bytes;
}

size_t uploaded() { return shim::counters().uploaded_bytes; }

// Returns the bytes of weights that it uploaded.
size_t forward_pass(Rig& rig, const Matrices& model) {
  const std::vector<Multiply> ops = rig.products(model);
  const size_t before = uploaded();
  rig.device.expect(model);
  rig.run(ops);
  rig.device.finish();
  return uploaded() - before;
}

void uploads_each_once(Rig& rig, bool tested) {
  Matrices model;
  for (size_t i = 0; i < 60; ++i) model.push_back(rig.matrix(1 + i * 37 % 90, 1 + i * 13 % 50));
  model.push_back(model[3]);
  const size_t bytes = forward_pass(rig, model);
  if (tested) require(bytes == bytes_of(model), "each use is one upload");
}

void runs_ahead_within_budget(Rig& rig, bool tested) {
  const Matrices model = rig.matrices(30, 32, 32);
  const std::vector<Multiply> ops = rig.products(model);
  const size_t before = uploaded();
  const auto require_uploaded = [&](size_t bytes) {
    if (!tested) return;
    for (int wait = 0; wait < 10000 && uploaded() - before < bytes; ++wait) std::this_thread::sleep_for(1ms);
    std::this_thread::sleep_for(20ms);
    require(uploaded() - before == bytes, "the uploader fills its ring, and stops there");
  };
  rig.device.expect(model);
  require_uploaded(budget.ahead);
  rig.device.run(ops[0]);
  require_uploaded(budget.ahead + model[0]->bytes());
  rig.run({ops.begin() + 1, ops.end()});
}

void streams_a_matrix_larger_than_the_device() {
  constexpr size_t kMemory = 128 << 10;
  shim::configure({kMemory});
  compare(*cuda::open_device(), [](Rig& rig, bool) {
    const MatrixPtr matrix = rig.matrix(701, 101, DType::F32, true);
    require(matrix->bytes() > 2 * kMemory, "it does not fit");
    rig.device.expect({matrix});
    rig.run({rig.product({matrix}, {9}), rig.product({matrix}, {1})});
  });
}

void experts_come_between_expected(Rig& rig, bool tested) {
  const Matrices dense = rig.matrices(12, 40, 33), experts = rig.matrices(25, 40, 33);
  std::vector<Multiply> ops;
  for (const MatrixPtr& matrix : dense) ops.push_back(rig.product({matrix}));
  ops.insert(ops.begin() + 2, rig.product(experts, {1, 10, 3}));
  ops.insert(ops.begin() + 9, rig.product(experts, {2}));
  const size_t before = uploaded();
  rig.device.expect(dense);
  rig.run(ops);
  if (tested) require(uploaded() - before == bytes_of(dense) + 2 * bytes_of(experts), "none is sent twice");
}

void tolerates_the_wrong_order(Rig& rig, bool) {
  const Matrices model = rig.matrices(20, 40, 33);
  rig.device.expect(model);
  rig.run(rig.products({model.rbegin(), model.rend()}));
}

void forgets_unused_expectations(Rig& rig, bool tested) {
  const Matrices unused = rig.matrices(80, 40, 33, true), model = rig.matrices(20, 40, 33);
  rig.device.expect(unused);
  rig.run(rig.products({unused[0]}));
  rig.device.finish();
  if (tested) require(unused[1].use_count() == 1 && unused.back().use_count() == 1, "they are let go");
  const size_t bytes = forward_pass(rig, model);
  if (tested) require(bytes == bytes_of(model), "the next pass starts afresh");
  forward_pass(rig, {unused[1], unused[0]});
}

void closes_while_uploading() {
  const auto reference = open_reference_device();
  Rig files(*reference);
  const Matrices model = files.matrices(40, 40, 33);
  for (int delay = 0; delay < 20; ++delay) {
    const auto device = cuda::open_device(kWeightBytes);
    device->expect(model);
    std::this_thread::sleep_for(delay * 50us);
  }
}

// As floats, either matrix would be larger than all the memory for weights.
void uploads_and_keeps_codes(Rig& rig, bool tested) {
  const Matrices model{rig.matrix(150, 256, {CodeType::Uint4, 1, 128, PackedLayout::Packing::Gptq}, true),
                       rig.matrix(150, 256, {CodeType::E4m3, 128, 128}, true)};
  const size_t first = forward_pass(rig, model), second = forward_pass(rig, model);
  if (!tested) return;
  require(first == 150 * (128 + 16) + 150 * (256 + 8), "only codes, scales and zeros are uploaded");
  require(second == 0, "they stay");
}

void keeps_reused_matrices(Rig& rig, bool tested) {
  const Matrices model = rig.matrices(5, 90, 33, true), experts = rig.matrices(4, 30, 33, true);
  Matrices twice = model;
  twice.insert(twice.end(), model.begin(), model.end());
  const size_t first = forward_pass(rig, twice), second = forward_pass(rig, model);
  const std::vector<Multiply> ops{rig.product({experts[0], experts[2]}), rig.product(experts)};
  const size_t before = uploaded();
  rig.run(ops);
  if (!tested) return;
  require(first == bytes_of(model) && second == 0, "layers are uploaded once");
  require(uploaded() - before == bytes_of(experts), "experts are uploaded once");
}

void keeps_what_fits(Rig& rig, bool tested) {
  for (int model_number = 0; model_number < 2; ++model_number) {
    const Matrices model = rig.matrices(60, 32, 32, true);
    forward_pass(rig, model);
    const size_t kept = bytes_of(model) - forward_pass(rig, model);
    if (tested) require(kept <= budget.resident && kept + 4096 > budget.resident, "the budget is filled");
    rig.device.finish();
  }
}

void activations_evict_weights() {
  shim::configure({256 << 10});
  compare(*cuda::open_device(), [](Rig& rig, bool tested) {
    const Matrices model = rig.matrices(12, 64, 64, true);
    forward_pass(rig, model);
    const std::vector<Multiply> ops = rig.products(model);
    rig.device.expect(model);
    rig.run({ops.begin(), ops.begin() + 6});
    rig.reserve<uint8_t>(140 << 10);
    rig.run({ops.begin() + 6, ops.end()});
    if (tested) require_error("out of memory", [&] { rig.reserve<uint8_t>(140 << 10); });
    forward_pass(rig, model);
  });
}

void reports_a_failed_read(Rig& rig, bool tested) {
  for (const bool expected : {true, false}) {
    const Matrices model{rig.matrix(400, 33), rig.truncated_matrix(400, 33, true), rig.matrix(400, 33)};
    const Multiply first = rig.product({model[0]}), last = rig.product({model[2]});
    Multiply failing = last;
    failing.groups[0].matrix = model[1];
    if (expected) rig.device.expect(model);
    rig.device.run(first);
    for (int attempt = 0; tested && attempt < 2; ++attempt) {
      const Failure failure = thrown_by<Failure>([&] { rig.device.run(failing); });
      require(failure.kind == Failure::Kind::Truncated, "the failure is the reader's own");
    }
    rig.device.run(last);
    rig.device.expect({model[1]});  // A failure is not reported if the matrix is never used.
    rig.device.finish();
  }
}

void refuses_a_row_wider_than_a_band() {
  const auto device = cuda::open_device(kWeightBytes);
  Rig rig(*device);
  require_error("too little free memory", [&] { forward_pass(rig, {rig.matrix(2, budget.band)}); });
}

// The fault comes at each call in turn, on whichever thread makes it.
void survives_a_lost_gpu() {
  for (size_t calls = 0;; ++calls) {
    cudaDeviceReset();
    shim::configure({1 << 20, cudaSuccess, calls});
    try {
      compare(*cuda::open_device(kWeightBytes), [](Rig& rig, bool) {
        const Matrices experts = rig.matrices(3, 9, 200), model{rig.matrix(12, 400, DType::F32, true)};
        rig.device.expect(model);
        rig.run({rig.product(experts, {1}), rig.product(model, {1})});
      });
      return require(calls > 100, "faults were met");
    } catch (const DeviceError& error) {
      require_error("the device was lost", [&] { throw error; });
    }
  }
}

void takes_calls_from_any_thread() {
  const auto elsewhere = [](auto body) { std::async(std::launch::async, body).get(); };
  std::unique_ptr<Device> device;
  elsewhere([&] { device = cuda::open_device(kWeightBytes); });
  compare(*device, [&](Rig& rig, bool) {
    const MatrixPtr matrix = rig.matrix(40, 33, DType::F16, true);
    const Multiply op = rig.product({matrix});
    float *spare = nullptr, *sum = rig.output(80), value = 1;
    elsewhere([&] { rig.device.expect({matrix}); });
    elsewhere([&] { rig.device.run(op); });
    elsewhere([&] { rig.device.run(Add{op.y, op.y, sum, 80}); });
    elsewhere([&] { spare = static_cast<float*>(rig.device.allocate(sizeof value)); });
    elsewhere([&] { rig.device.upload(spare, &value, sizeof value); });
    elsewhere([&] { rig.device.download(&value, spare, sizeof value); });
    elsewhere([&] { rig.device.release(spare); });
    elsewhere([&] { rig.device.finish(); });
  });
  elsewhere([&] { device.reset(); });
}

void names_what_is_missing() {
  shim::configure({0, cudaErrorInsufficientDriver});
  require_error("no NVIDIA driver", [] { cuda::open_device(); });
  shim::configure({0, cudaErrorNoDevice});
  require_error("sees no GPU", [] { cuda::open_device(); });
  shim::configure({100});
  require_error("out of memory", [] { cuda::open_device(); });
}

}  // namespace

Tests streaming_tests() {
  return {
      {"expected matrices arrive in order", against_reference(uploads_each_once)},
      {"uploads run ahead, within the budget", against_reference(runs_ahead_within_budget)},
      {"a matrix larger than the device", streams_a_matrix_larger_than_the_device},
      {"experts between expected matrices", against_reference(experts_come_between_expected)},
      {"matrices in the wrong order", against_reference(tolerates_the_wrong_order)},
      {"unused expectations", against_reference(forgets_unused_expectations)},
      {"closing while uploading", closes_while_uploading},
      {"reused matrices stay", against_reference(keeps_reused_matrices)},
      {"quantized matrices go and stay as codes", against_reference(uploads_and_keeps_codes)},
      {"reused matrices stay as far as they fit", against_reference(keeps_what_fits)},
      {"activations evict weights", activations_evict_weights},
      {"a failed read", against_reference(reports_a_failed_read)},
      {"a row wider than a band", refuses_a_row_wider_than_a_band},
      {"a lost GPU", survives_a_lost_gpu},
      {"calls from any thread", takes_calls_from_any_thread},
      {"no driver, GPU or memory", names_what_is_missing},
  };
}

}  // namespace shardsmith::tests

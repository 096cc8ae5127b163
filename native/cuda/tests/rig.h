// Runs the same calls on the device and on the reference, and compares every output.
#pragma once

#include <cmath>
#include <deque>
#include <random>

#include "cpu/reference.h"
#include "cuda/tests/check.h"
#include "runtime/self_test.h"
#include "runtime/self_test_packed.h"

namespace shardsmith::tests {

// Arrays and matrices for one device. Equal calls give equal values on every device.
class Rig {
 public:
  explicit Rig(Device& target) : device(target) {}

  ~Rig() {
    try {
      device.finish();  // The files are about to go.
    } catch (const DeviceError&) {
    }
    for (void* memory : allocations_) device.release(memory);
  }

  Device& device;

  // Without a margin, so that the shim sees any write outside.
  template <class Element>
  Element* reserve(size_t count) {
    return static_cast<Element*>(allocations_.emplace_back(device.allocate(count * sizeof(Element))));
  }

  template <class Element>
  Element* put(const std::vector<Element>& values) {
    Element* const array = reserve<Element>(values.size());
    device.upload(array, values.data(), values.size() * sizeof(Element));
    return array;
  }

  std::vector<float> noise(size_t count) {
    std::vector<float> values(count);
    for (float& value : values) value = static_cast<float>(random_() >> 8) * 0x1p-23f - 1;
    return values;
  }

  float* input(size_t count) { return put(noise(count)); }

  float* output(size_t count) { return outputs_.emplace_back(reserve<float>(count), count).first; }

  // All of a rig's matrices are made before the first is expected, as the file table requires.
  MatrixPtr matrix(size_t rows, size_t cols, DType type = DType::F32, bool reused = false) {
    std::vector<uint8_t>& bytes = contents_.emplace_back(rows * cols * size_of(type));
    const std::vector<float> values = noise(rows * cols);
    for (size_t i = 0; i < values.size(); ++i) store_element(bytes.data(), i, type, values[i]);
    const Extent all{{0, 0, rows, cols}, files_.add({"", bytes.data(), bytes.size(), false}), 0, cols, 1};
    return std::make_shared<Matrix>(scalar::kernels, files_, rows, cols, type, std::vector{all}, reused);
  }

  MatrixPtr matrix(size_t rows, size_t cols, const PackedSample& sample, bool reused) {
    return sample.make(rows, cols, reused, random_, contents_.emplace_back(), files_);
  }

  std::vector<MatrixPtr> matrices(size_t count, size_t rows, size_t cols, bool reused = false) {
    std::vector<MatrixPtr> made;
    while (made.size() < count) {
      made.push_back(matrix(rows, cols, static_cast<DType>(made.size() % kDTypeCount), reused));
    }
    return made;
  }

  // Its last row is in a file that turns out to be empty.
  MatrixPtr truncated_matrix(size_t rows, size_t cols, bool reused) {
    std::vector<uint8_t>& bytes = contents_.emplace_back(rows * cols * sizeof(float));
    const std::vector<Extent> extents{
        {{0, 0, rows - 1, cols}, files_.add({"", bytes.data(), bytes.size(), false}), 0, cols, 1},
        {{rows - 1, 0, 1, cols}, files_.add({"/dev/null", nullptr, bytes.size(), false}), 0, cols, 1}};
    return std::make_shared<Matrix>(scalar::kernels, files_, rows, cols, DType::F32, extents, reused);
  }

  // One group for each matrix. Their heights cycle through `heights`.
  Multiply product(const std::vector<MatrixPtr>& weights, const std::vector<size_t>& heights = {2}) {
    const size_t in = weights[0]->cols, out = weights[0]->rows;
    const float* bias = input(out);
    std::vector<Group> groups;
    size_t rows = 0;
    for (const MatrixPtr& each : weights) {
      groups.push_back({rows, heights[groups.size() % heights.size()], each, bias});
      rows += groups.back().rows;
    }
    return {input(rows * in), output(rows * out), in, out, groups};
  }

  // One product for each matrix. The inputs go first, since uploads would make the shim run earlier kernels.
  std::vector<Multiply> products(const std::vector<MatrixPtr>& weights) {
    std::vector<Multiply> ops;
    for (const MatrixPtr& each : weights) ops.push_back(product({each}));
    return ops;
  }

  void run(const std::vector<Multiply>& ops) {
    for (const Multiply& op : ops) device.run(op);
  }

  std::vector<std::vector<float>> results() {
    std::vector<std::vector<float>> all;
    for (const auto& [array, count] : outputs_) {
      device.download(all.emplace_back(count).data(), array, count * sizeof(float));
    }
    device.finish();
    return all;
  }

 private:
  std::mt19937 random_{11};
  std::vector<void*> allocations_;
  std::vector<std::pair<float*, size_t>> outputs_;
  std::deque<std::vector<uint8_t>> contents_;
  FileTable files_;
};

inline double error_of(const std::vector<float>& actual, const std::vector<float>& expected) {
  double error = 0, largest = 0;
  for (size_t i = 0; i < expected.size(); ++i) {
    if (!std::isfinite(actual[i])) return INFINITY;
    error = std::max(error, std::fabs(double{actual[i]} - expected[i]));
    largest = std::max(largest, std::fabs(double{expected[i]}));
  }
  return error / largest;
}

inline void require_passed(const CaseResult& result) {
  require(result.passed(), result.name + " matches, but its error is " + std::to_string(result.error));
}

// `body` is told whether it has the device under test, for checks that do not apply to the reference.
inline void compare(Device& device, const std::function<void(Rig&, bool tested)>& body) {
  const auto results_on = [&](Device& target) {
    Rig rig(target);
    body(rig, &target == &device);
    return rig.results();
  };
  const auto actual = results_on(device), expected = results_on(*open_reference_device());
  for (size_t i = 0; i < expected.size(); ++i) {
    require_passed({"output " + std::to_string(i), error_of(actual[i], expected[i])});
  }
}

}  // namespace shardsmith::tests

#pragma once

#include <deque>
#include <random>

#include "runtime/device.h"
#include "runtime/self_test_packed.h"

namespace shardsmith {

// The arrays of one case on one device. Equal calls give equal values on every device.
class Bench {
 public:
  explicit Bench(Device& target) : device(target) {}
  ~Bench() {
    try {
      device.finish();  // After a failure it may still be reading this bench's matrices.
    } catch (...) {
      // The first failure is the one to report.
    }
    for (void* memory : allocations_) device.release(memory);
  }

  Device& device;

  template <class Element>
  Element* put(const std::vector<Element>& values) {
    allocations_.push_back(device.allocate(values.size() * sizeof(Element)));
    device.upload(allocations_.back(), values.data(), values.size() * sizeof(Element));
    return static_cast<Element*>(allocations_.back());
  }

  std::vector<float> noise(size_t count, float spread = 1, float centre = 0) {
    std::vector<float> values(count);
    for (float& value : values) value = centre + spread * (static_cast<float>(random_() >> 8) * 0x1p-23f - 1);
    return values;
  }

  float* input(size_t count, float spread = 1, float centre = 0) { return put(noise(count, spread, centre)); }

  uint32_t* indices(size_t count, size_t limit) {
    std::vector<uint32_t> values(count);
    for (uint32_t& value : values) value = random_() % limit;
    return put(values);
  }

  // Guards on both sides must stay as they are. An odd offset shows code that relies on alignment.
  float* output(size_t count) {
    output_size_ = count + 2 * kGuard;
    output_ = put(std::vector<float>(output_size_, kUnwritten));
    return output_ + kGuard;
  }

  MatrixPtr matrix(size_t rows, size_t cols, DType type, bool transposed, bool reused) {
    std::vector<uint8_t>& bytes = matrices_.emplace_back(rows * cols * size_of(type));
    const std::vector<float> values = noise(rows * cols);
    for (size_t i = 0; i < values.size(); ++i) store_element(bytes.data(), i, type, values[i]);
    const size_t file = files_.add({"", bytes.data(), bytes.size(), false});
    const Extent extent{{0, 0, rows, cols}, file, 0, transposed ? 1 : cols, transposed ? rows : 1};
    return std::make_shared<Matrix>(scalar::kernels, files_, rows, cols, type, std::vector{extent}, reused);
  }

  MatrixPtr matrix(size_t rows, size_t cols, const PackedSample& sample, bool reused) {
    return sample.make(rows, cols, reused, random_, matrices_.emplace_back(), files_);
  }

  std::vector<float> result() {
    std::vector<float> values(output_size_);
    device.download(values.data(), output_, values.size() * sizeof(float));
    device.finish();
    return values;
  }

  static constexpr float kUnwritten = -0x1.234p-99f;

 private:
  static constexpr size_t kGuard = 33;

  std::mt19937 random_{7};
  std::vector<void*> allocations_;
  std::deque<std::vector<uint8_t>> matrices_;
  FileTable files_;
  float* output_ = nullptr;
  size_t output_size_ = 0;
};

}  // namespace shardsmith

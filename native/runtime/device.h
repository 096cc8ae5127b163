// Where activations live and operations run: the scalar reference, a CPU's vector units, or a GPU.
#pragma once

#include <stdexcept>
#include <string>

#include "io/matrix.h"
#include "runtime/ops.h"

namespace shardsmith {

// y[r] = matrix . x[r] + bias, for `rows` rows from `first_row` on.
struct Group {
  size_t first_row, rows;
  MatrixPtr matrix;   // [out, in]
  const float* bias;  // [out], or null
};

// One group is a linear layer. Several are experts: they share `in`, `out` and no row, and none is empty.
// Their types may differ.
struct Multiply {
  const float* x;  // [rows of all groups, in]
  float* y;        // [rows of all groups, out]
  size_t in, out;
  std::vector<Group> groups;
};

// The device is absent, out of memory, or failed.
struct DeviceError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// One thread at a time calls a device, though not always the same thread. Calls take effect in order, and may
// return before they have. They throw DeviceError, Failure (from reading a matrix) or std::bad_alloc.
class Device {
 public:
  virtual ~Device() = default;

  virtual std::string name() const = 0;

  virtual void* allocate(size_t bytes) = 0;
  virtual void release(void* memory) noexcept = 0;
  // The host's memory is free for other use as soon as either returns.
  virtual void upload(void* to, const void* from, size_t bytes) = 0;
  virtual void download(void* to, const void* from, size_t bytes) = 0;

  // Names matrices that are about to be multiplied, once for each use and in that order, so that they can be
  // fetched ahead. Others, which are experts, may be multiplied in between.
  virtual void expect(std::vector<MatrixPtr> /*matrices*/) {}
  // Waits for all work, and forgets what was expected. It is also called after a failure.
  virtual void finish() {}

  virtual void run(const Multiply& op) = 0;
  virtual void run(const Normalize& op) = 0;
  virtual void run(const Activate& op) = 0;
  virtual void run(const Scale& op) = 0;
  virtual void run(const Add& op) = 0;
  virtual void run(const RoundInput& op) = 0;
  virtual void run(const Rotate& op) = 0;
  virtual void run(const Attend& op) = 0;
  virtual void run(const Copy& op) = 0;
  virtual void run(const Gather& op) = 0;
  virtual void run(const Route& op) = 0;
  virtual void run(const Combine& op) = 0;
};

}  // namespace shardsmith

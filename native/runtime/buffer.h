// Arrays on a device. A whole forward pass is recorded before any of it runs, so an array takes memory only
// from its first use until the last step that holds it is gone.
#pragma once

#include <map>

#include "runtime/device.h"

namespace shardsmith {

// Every layer needs the sizes that the one before gave up, and fresh memory is slow on every device.
class Pool {
 public:
  explicit Pool(Device& device) : device_(device) {}
  Pool(const Pool&) = delete;
  ~Pool() {
    for (const auto& [bytes, memory] : spare_) device_.release(memory);
  }

  void* take(size_t bytes) {
    const auto found = spare_.find(size_class(bytes));
    return found == spare_.end() ? device_.allocate(size_class(bytes)) : spare_.extract(found).mapped();
  }

  void give_back(size_t bytes, void* memory) { spare_.emplace(size_class(bytes), memory); }

 private:
  // Rounds up by at most a quarter, so that batches of similar lengths share memory.
  static size_t size_class(size_t bytes) {
    size_t step = 64;
    while (8 * step <= bytes) step *= 2;
    return (bytes + step - 1) / step * step;
  }

  Device& device_;
  std::multimap<size_t, void*> spare_;
};

// `count` elements of four bytes.
class Buffer {
 public:
  Buffer(Pool& pool, size_t elements) : count(elements), pool_(pool) {}
  Buffer(const Buffer&) = delete;
  ~Buffer() {
    if (memory_) pool_.give_back(bytes(), memory_);
  }

  const size_t count;

  size_t bytes() const { return 4 * count; }

  template <class Element = float>
  Element* data() {
    if (!memory_) memory_ = pool_.take(bytes());
    return static_cast<Element*>(memory_);
  }

 private:
  Pool& pool_;
  void* memory_ = nullptr;
};

using BufferPtr = std::shared_ptr<Buffer>;

}  // namespace shardsmith

#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>

namespace shardsmith {

// Working memory that grows to the largest size asked for. It starts on a cache line and is not initialised.
class Scratch {
 public:
  // Earlier contents may be lost.
  template <class Element = uint8_t>
  Element* reserve(size_t count) {
    if (const size_t bytes = count * sizeof(Element); bytes > size_) {
      size_ = 0;
      memory_.reset();
      memory_.reset(::operator new(bytes, kAlignment));
      size_ = bytes;
    }
    return static_cast<Element*>(memory_.get());
  }

  static constexpr std::align_val_t kAlignment{64};

 private:
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
  };

  std::unique_ptr<void, Free> memory_;
  size_t size_ = 0;
};

}  // namespace shardsmith

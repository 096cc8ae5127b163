// What the devices that work in the host's memory have in common.
#pragma once

#include "io/scratch.h"
#include "runtime/device.h"

namespace shardsmith {

class HostDevice : public Device {
 public:
  void* allocate(size_t bytes) override { return ::operator new(bytes, Scratch::kAlignment); }
  void release(void* memory) noexcept override { ::operator delete(memory, Scratch::kAlignment); }
  void upload(void* to, const void* from, size_t bytes) override { std::memcpy(to, from, bytes); }
  void download(void* to, const void* from, size_t bytes) override { std::memcpy(to, from, bytes); }
};

}  // namespace shardsmith

// The shim's device memory: poisoned when fresh, and with a poisoned red zone on each side.
#pragma once

#include <cstdint>
#include <map>

#include "io/scratch.h"

namespace shardsmith::shim {

class Heap {
 public:
  size_t used() const { return used_; }

  void* allocate(size_t bytes);
  // Returns false if `memory` is not an allocation.
  bool free(void* memory);

  // Whether one allocation has all these bytes.
  bool holds(const void* memory, size_t bytes) const;

  // Throws Fault if a red zone has been written.
  void check_red_zones() const;

 private:
  struct Allocation {
    Scratch storage;
    size_t bytes;
  };

  std::map<uintptr_t, Allocation> allocations_;
  size_t used_ = 0;
};

}  // namespace shardsmith::shim

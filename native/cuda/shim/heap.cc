#include "cuda/shim/heap.h"

#include <cstring>
#include <string>

#include "cuda/shim/fault.h"

namespace shardsmith::shim {
namespace {

constexpr size_t kRedZone = 256;

bool is_intact(uintptr_t zone) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(zone);
  return bytes[0] == kPoison && std::memcmp(bytes, bytes + 1, kRedZone - 1) == 0;
}

}  // namespace

void* Heap::allocate(size_t bytes) {
  Scratch storage;
  uint8_t* const memory = storage.reserve(bytes + 2 * kRedZone) + kRedZone;
  std::memset(memory - kRedZone, kPoison, bytes + 2 * kRedZone);
  allocations_.emplace(reinterpret_cast<uintptr_t>(memory), Allocation{std::move(storage), bytes});
  used_ += bytes;
  return memory;
}

bool Heap::free(void* memory) {
  const auto entry = allocations_.find(reinterpret_cast<uintptr_t>(memory));
  if (entry == allocations_.end()) return false;
  used_ -= entry->second.bytes;
  allocations_.erase(entry);
  return true;
}

bool Heap::holds(const void* memory, size_t bytes) const {
  const auto address = reinterpret_cast<uintptr_t>(memory);
  const auto next = allocations_.upper_bound(address);
  if (next == allocations_.begin()) return false;
  const auto& [start, allocation] = *std::prev(next);
  return address + bytes <= start + allocation.bytes;
}

void Heap::check_red_zones() const {
  for (const auto& [start, allocation] : allocations_) {
    if (is_intact(start - kRedZone) && is_intact(start + allocation.bytes)) continue;
    throw Fault("a write outside an allocation of " + std::to_string(allocation.bytes) + " bytes");
  }
}

}  // namespace shardsmith::shim

// Runs a kernel: one block at a time, with a fiber for each thread. One grid runs at a time.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

namespace shardsmith::shim {

constexpr unsigned kMaxBlockSize = 1024;
constexpr size_t kMaxSharedBytes = 48 << 10;

// Throws Fault.
void run_grid(const std::function<void()>& thread, unsigned blocks, unsigned block_size);

// The rest is for the running thread. A `line` of source tells one barrier or shuffle from another.

struct Position {
  struct {
    unsigned x;
  } thread, block, block_size, grid_size;
};
extern Position position;

void barrier(int line);

// Gives the `value` of lane `source`. Every lane of the warp must take part.
uint32_t shuffle(unsigned mask, uint32_t value, unsigned source, int line);

// Poisons shared memory when the block first uses it.
void touch_shared(void* storage, size_t bytes);

}  // namespace shardsmith::shim

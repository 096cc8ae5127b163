// Threads are as far out of step as CUDA allows: each warp runs all the way to the next barrier before
// another starts, and each lane to the next shuffle. Odd blocks run their threads backwards. So a missing
// barrier reads poison or stale data, whichever way the data flows.
#include "cuda/shim/grid.h"

#include <algorithm>
#include <cstring>
#include <deque>
#include <string>
#include <vector>

#include "cuda/shim/fault.h"
#include "cuda/shim/fiber.h"

namespace shardsmith::shim {

Position position;

namespace {

constexpr unsigned kLanes = 32;

// Where a thread has stopped.
struct Stop {
  enum class Kind { Exit, Barrier, Shuffle } kind;
  int line;

  bool operator!=(const Stop& other) const { return kind != other.kind || line != other.line; }

  std::string describe() const {
    if (kind == Kind::Exit) return "has returned";
    return (kind == Kind::Barrier ? "is at the barrier on line " : "is at the shuffle on line ") +
           std::to_string(line);
  }
};

[[noreturn]] void thread_main();

struct Thread {
  Fiber fiber{thread_main};
  Stop stop{};
  unsigned mask = 0, source = 0;
  uint32_t offered = 0, received = 0;
};

// Fibers are kept from one block to the next, since starting one is slow.
struct Block {
  std::deque<Thread> threads;
  Thread* running = nullptr;
  const std::function<void()>* body = nullptr;
  std::vector<void*> shared;
  size_t shared_bytes = 0;
};

Block& block = *new Block;

void stop_at(Stop stop) {
  block.running->stop = stop;
  block.running->fiber.suspend();
}

void thread_main() {
  for (;;) {
    (*block.body)();
    stop_at({Stop::Kind::Exit, 0});
  }
}

unsigned in_turn(unsigned turn, unsigned count) { return position.block.x % 2 ? count - 1 - turn : turn; }

// The stop that threads [first, first + count), taken every `step`, must all be at.
Stop common_stop(unsigned first, unsigned count, unsigned step) {
  const Stop stop = block.threads[first].stop;
  for (unsigned index = first + step; index < first + count; index += step) {
    const Stop other = block.threads[index].stop;
    if (other != stop) {
      throw Fault("threads diverge in block " + std::to_string(position.block.x) + ": thread " +
                  std::to_string(first) + " " + stop.describe() + ", and thread " + std::to_string(index) +
                  " " + other.describe());
    }
  }
  return stop;
}

void exchange(unsigned first, unsigned lanes) {
  for (unsigned lane = 0; lane < lanes; ++lane) {
    Thread& thread = block.threads[first + lane];
    if (lanes < kLanes || thread.mask != UINT32_MAX) throw Fault("a shuffle in less than a whole warp");
    thread.received = block.threads[first + thread.source % kLanes].offered;
  }
}

// Until it exits or comes to a barrier.
void run_warp(unsigned first, unsigned lanes) {
  for (;;) {
    for (unsigned turn = 0; turn < lanes; ++turn) {
      position.thread.x = first + in_turn(turn, lanes);
      block.running = &block.threads[position.thread.x];
      block.running->fiber.resume();
    }
    if (common_stop(first, lanes, 1).kind != Stop::Kind::Shuffle) return;
    exchange(first, lanes);
  }
}

void run_block(unsigned size) {
  const unsigned warps = (size + kLanes - 1) / kLanes;
  block.shared.clear();
  block.shared_bytes = 0;
  do {
    for (unsigned turn = 0; turn < warps; ++turn) {
      const unsigned first = in_turn(turn, warps) * kLanes;
      run_warp(first, std::min(kLanes, size - first));
    }
  } while (common_stop(0, size, kLanes).kind == Stop::Kind::Barrier);
  if (block.shared_bytes > kMaxSharedBytes) throw Fault("a block uses more than 48 KiB of shared memory");
}

}  // namespace

void run_grid(const std::function<void()>& thread, unsigned blocks, unsigned block_size) try {
  while (block.threads.size() < block_size) block.threads.emplace_back();
  block.body = &thread;
  position = {{0}, {0}, {block_size}, {blocks}};
  for (; position.block.x < blocks; ++position.block.x) run_block(block_size);
} catch (const Fault&) {
  block.threads.clear();  // They are stuck inside the kernel.
  throw;
}

void barrier(int line) { stop_at({Stop::Kind::Barrier, line}); }

uint32_t shuffle(unsigned mask, uint32_t value, unsigned source, int line) {
  Thread& thread = *block.running;
  thread.mask = mask;
  thread.source = source;
  thread.offered = value;
  stop_at({Stop::Kind::Shuffle, line});
  return thread.received;
}

void touch_shared(void* storage, size_t bytes) {
  if (std::find(block.shared.begin(), block.shared.end(), storage) != block.shared.end()) return;
  block.shared.push_back(storage);
  block.shared_bytes += bytes;
  std::memset(storage, kPoison, bytes);
}

}  // namespace shardsmith::shim

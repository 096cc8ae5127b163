// A coroutine with its own stack. ucontext starts it, and _longjmp switches to and from it, because
// swapcontext makes a system call at every switch.
#pragma once

#include <setjmp.h>

#include <cstddef>

namespace shardsmith::shim {

class Fiber {
 public:
  // `entry` starts at the first resume(), and must neither return nor throw.
  explicit Fiber(void (*entry)());
  // Abandons whatever is on the stack.
  ~Fiber();
  Fiber(const Fiber&) = delete;
  Fiber& operator=(const Fiber&) = delete;

  // Runs the fiber until it calls suspend().
  void resume();
  void suspend();

 private:
  [[noreturn]] void start();
  void arrive();

  void (*const entry_)();
  void* const stack_;
  bool started_ = false;
  jmp_buf inside_, outside_;
  // What AddressSanitizer keeps of the side that waits.
  void *inner_frames_ = nullptr, *outer_frames_ = nullptr;
  const void* outer_stack_ = nullptr;
  size_t outer_size_ = 0;
};

}  // namespace shardsmith::shim

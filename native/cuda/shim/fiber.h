// A coroutine with its own stack. ucontext starts it, and _longjmp switches to and from it, because
// swapcontext makes a system call at every switch.
#pragma once

#include <setjmp.h>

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

  void (*const entry_)();
  void* const stack_;
  bool started_ = false;
  jmp_buf inside_, outside_;
};

}  // namespace shardsmith::shim

// The fortified _longjmp refuses to change stacks.
#undef _FORTIFY_SOURCE

#include "cuda/shim/fiber.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <new>

namespace shardsmith::shim {
namespace {

// The guard below the stack is a whole number of pages on every system.
constexpr size_t kGuardBytes = 64 << 10, kStackBytes = 64 << 10;

void* map_stack() {
  void* memory =
      mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  mprotect(memory, kGuardBytes, PROT_NONE);
  return memory;
}

}  // namespace

Fiber::Fiber(void (*entry)()) : entry_(entry), stack_(map_stack()) {}

Fiber::~Fiber() { munmap(stack_, kGuardBytes + kStackBytes); }

void Fiber::resume() {
  if (_setjmp(outside_)) return;
  if (started_) _longjmp(inside_, 1);
  start();
}

void Fiber::suspend() {
  if (!_setjmp(inside_)) _longjmp(outside_, 1);
}

void Fiber::start() {
  started_ = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = static_cast<char*>(stack_) + kGuardBytes;
  context.uc_stack.ss_size = kStackBytes;
  context.uc_link = nullptr;
  makecontext(&context, entry_, 0);
  setcontext(&context);
  std::abort();
}

}  // namespace shardsmith::shim

// The fortified _longjmp refuses to change stacks.
#undef _FORTIFY_SOURCE

#include "cuda/shim/fiber.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <new>

// AddressSanitizer has to be told of each change of stack. Its own _longjmp makes a system call and drops the
// guards of the frames that wait, so the compiler's is used, and this file is built without the sanitizers.
#ifdef SHARDSMITH_SANITIZE
#include <sanitizer/asan_interface.h>
#define SAVE(place) __builtin_setjmp(reinterpret_cast<void**>(place))
[[noreturn, gnu::noinline]] static void jump(jmp_buf place) {
  __builtin_longjmp(reinterpret_cast<void**>(place), 1);
}
#else
#define SAVE(place) _setjmp(place)
[[noreturn]] static void jump(jmp_buf place) { _longjmp(place, 1); }
static void __sanitizer_start_switch_fiber(void**, const void*, size_t) {}
static void __sanitizer_finish_switch_fiber(void*, const void**, size_t*) {}
static void __asan_unpoison_memory_region(const void*, size_t) {}
#endif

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

Fiber::~Fiber() {
  __asan_unpoison_memory_region(stack_, kGuardBytes + kStackBytes);
  munmap(stack_, kGuardBytes + kStackBytes);
}

void Fiber::resume() {
  if (SAVE(outside_)) return __sanitizer_finish_switch_fiber(outer_frames_, nullptr, nullptr);
  __sanitizer_start_switch_fiber(&outer_frames_, static_cast<char*>(stack_) + kGuardBytes, kStackBytes);
  if (started_) jump(inside_);
  start();
}

void Fiber::suspend() {
  if (SAVE(inside_)) return arrive();
  __sanitizer_start_switch_fiber(&inner_frames_, outer_stack_, outer_size_);
  jump(outside_);
}

void Fiber::arrive() { __sanitizer_finish_switch_fiber(inner_frames_, &outer_stack_, &outer_size_); }

void Fiber::start() {
  started_ = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = static_cast<char*>(stack_) + kGuardBytes;
  context.uc_stack.ss_size = kStackBytes;
  context.uc_link = nullptr;
  static thread_local Fiber* starting;  // makecontext passes only integers.
  starting = this;
  const auto begin = [] {
    starting->arrive();
    starting->entry_();
  };
  makecontext(&context, begin, 0);
  setcontext(&context);
  std::abort();
}

}  // namespace shardsmith::shim

#include "addon/module.h"

#include <sys/file.h>

#include <cerrno>

#include "addon/remote.h"
#include "addon/watchdog.h"
#include "cpu/crc32.h"
#include "cuda/open.h"
#include "io/clock.h"

namespace shardsmith {

const Kernels& kernels_named(Napi::Value name) {
  const std::string wanted = name.As<Napi::String>();
  for (const Kernels* kernels : supported_kernels()) {
    if (wanted == kernels->name) return *kernels;
  }
  throw Napi::RangeError::New(name.Env(), "this CPU cannot run the instruction set " + wanted);
}

namespace {

Napi::Value instruction_sets(const Napi::CallbackInfo& info) {
  Napi::Array names = Napi::Array::New(info.Env());
  for (const Kernels* kernels : supported_kernels()) names.Set(names.Length(), kernels->name);
  return names;
}

// shiftCrc(raw, bytes)
Napi::Value shift_crc(const Napi::CallbackInfo& info) {
  const uint32_t raw = info[0].As<Napi::Number>().Uint32Value();
  const auto bytes = static_cast<uint64_t>(info[1].As<Napi::Number>().Int64Value());
  return Napi::Value::From(info.Env(), crc_multiply(raw, crc_shift(bytes)));
}

// tryLock(descriptor) returns 0 or errno. Node has no flock, whose locks end with their process.
Napi::Value try_lock(const Napi::CallbackInfo& info) {
  const int descriptor = info[0].As<Napi::Number>().Int32Value();
  return Napi::Value::From(info.Env(), flock(descriptor, LOCK_EX | LOCK_NB) == 0 ? 0 : errno);
}

Napi::Value thread_seconds(const Napi::CallbackInfo& info) {
  Napi::Object seconds = Napi::Object::New(info.Env());
  seconds.Set("reading", reading_nanoseconds / 1e9);
  seconds.Set("writing", writing_nanoseconds / 1e9);
  return seconds;
}

Napi::Object init(Napi::Env env, Napi::Object exports) {
  exports.Set("instructionSets", Napi::Function::New(env, instruction_sets));
  exports.Set("startTransfer", Napi::Function::New(env, start_transfer));
  exports.Set("shiftCrc", Napi::Function::New(env, shift_crc));
  exports.Set("threadSeconds", Napi::Function::New(env, thread_seconds));
  exports.Set("tryLock", Napi::Function::New(env, try_lock));
  exports.Set("abandonRemoteReads", Napi::Function::New(env, abandon_remote_reads));
  exports.Set("Session", session_class(env));
  exports.Set("hasCudaKernels", has_cuda_kernels());
  exports.Set("armWatchdog", Napi::Function::New(env, arm_watchdog));
  return exports;
}

}  // namespace

NODE_API_MODULE(shardsmith, init)

}  // namespace shardsmith

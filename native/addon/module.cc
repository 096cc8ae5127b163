#include "addon/module.h"

#include "cuda/open.h"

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

Napi::Object init(Napi::Env env, Napi::Object exports) {
  exports.Set("instructionSets", Napi::Function::New(env, instruction_sets));
  exports.Set("startTransfer", Napi::Function::New(env, start_transfer));
  exports.Set("Session", session_class(env));
  exports.Set("hasCudaKernels", has_cuda_kernels());
  return exports;
}

}  // namespace

NODE_API_MODULE(shardsmith, init)

}  // namespace shardsmith

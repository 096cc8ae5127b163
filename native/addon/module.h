// The functions that the addon exports. src/addon/ is their typed face.
#pragma once

#include <napi.h>

#include "cpu/kernels.h"

namespace shardsmith {

// The kernels of the instruction set with this name. Throws if this CPU cannot run them.
const Kernels& kernels_named(Napi::Value name);

// startTransfer(job) returns { done: Promise, bytesWritten(), cancel() }.
Napi::Value start_transfer(const Napi::CallbackInfo& info);

Napi::Function session_class(Napi::Env env);

}  // namespace shardsmith

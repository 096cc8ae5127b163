// Files as src/addon/files.ts describes them.
#pragma once

#include "addon/values.h"
#include "cpu/kernels.h"
#include "io/derived.h"

namespace shardsmith {

// `number` is the one that the file will have. Those that it is derived from have lower ones.
File to_file(Napi::Value description, size_t number, const Kernels& kernels);

}  // namespace shardsmith

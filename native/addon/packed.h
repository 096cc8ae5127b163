#pragma once

#include "addon/values.h"
#include "quant/decode_layout.h"

namespace shardsmith {

// Reads a `Packed` of src/addon/packed.ts whose files are numbered. Throws std::invalid_argument.
PackedLayout to_packed_layout(const Napi::Object& packed);

}  // namespace shardsmith

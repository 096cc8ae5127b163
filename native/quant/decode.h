// A quantized matrix as a derived one.
#pragma once

#include "cpu/kernels.h"
#include "io/derived.h"
#include "quant/decode_layout.h"

namespace shardsmith {

// `number` is the one that the derived file will have.
std::shared_ptr<const Derived> decoded_matrix(const PackedLayout& layout, size_t number,
                                              const Kernels& kernels);

}  // namespace shardsmith

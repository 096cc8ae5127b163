// Each owner's arithmetic: the scale that a block's amax gives, and how values then round.
#pragma once

#include "quant/encoders.h"
#include "quant/encoding.h"

namespace shardsmith {

CodeRule rule_of(const Encoding& encoding);

// Arrays with one element for each block. `factors` and `steps` are those of ScaledRow.
struct BlockScales {
  float *factors, *steps;
  uint8_t* stored;
};

// `peaks` are the bits of amaxes that are finite, and rounded to the encoding's precision.
void find_scales(const Encoding& encoding, const uint32_t* peaks, size_t count, BlockScales to);

}  // namespace shardsmith

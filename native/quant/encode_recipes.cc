#include "quant/encode_recipes.h"

#include <cmath>

#include "cpu/measures.h"
#include "quant/encode_minifloat.h"

namespace shardsmith {
namespace {

using Recipe = Encoding::Recipe;
using Grid = CodeRule::Grid;

constexpr float kLargestE4M3 = kE4M3Format.largest, kLargestE2M1 = kE2M1Format.largest;

struct BlockScale {
  float factor, step;
  uint32_t byte = 0;  // What is stored, if that is not the step.
};

BlockScale dividing(float step, uint32_t byte = 0) { return {step, step, byte}; }

BlockScale modelopt_fp8(const Encoding& encoding, float) { return dividing(encoding.global); }

BlockScale modelopt_int4(const Encoding&, float amax) {
  return dividing(amax == 0 ? 1 : std::max(amax, 0x1p-126f) / 7);
}

BlockScale modelopt_nvfp4(const Encoding& encoding, float amax) {
  const float wanted = amax / (kLargestE2M1 * encoding.global);
  const Rounded scale = round_magnitude(wanted == 0 ? 1 : std::max(wanted, 0x1p-9f), kE4M3Format);
  return dividing(scale.value * encoding.global, scale.code);
}

// ceil(log2(x)) + 127, and at least 0. The logarithm is in FP32, which just above a power of two is whole.
uint32_t biased_ceil_log2(float x) {
  constexpr uint32_t kFractionMask = 0x7fffff, kNearPower = 64;
  const uint32_t exponent = bits_of(x) >> 23;
  if (exponent > 0 && (bits_of(x) & kFractionMask) > kNearPower) return exponent + 1;
  return static_cast<uint32_t>(std::ceil(std::max(static_cast<float>(std::log2(double{x})), -127.0f)) + 127);
}

BlockScale modelopt_mxfp4(const Encoding&, float amax) {
  const uint32_t exponent = biased_ceil_log2(amax / kLargestE2M1);
  return dividing(exponent == 0 ? 0x1p-127f : from_bits(exponent << 23), exponent);
}

BlockScale transformers_fp8(const Encoding&, float amax) {
  // torch divides a number by a tensor by way of the tensor's reciprocal.
  const float factor = amax == 0 ? 1 : 1 / amax * kLargestE4M3;
  return {factor, 1 / factor};
}

BlockScale compressed_tensors(const Encoding& encoding, float amax) {
  const float half_range = encoding.code == CodeType::E4m3 ? kLargestE4M3
                           : encoding.has_nibbles()        ? 7.5f
                                                           : 127.5f;
  const float scale = rounded_to(encoding.precision, amax / half_range);
  const float epsilon = 2 * rounding_of(encoding.precision).unit;
  return dividing(scale == 0 ? epsilon : scale);
}

BlockScale trtllm_fp8(const Encoding&, float amax) {
  return dividing(std::max(amax / kLargestE4M3, 1 / (kLargestE4M3 * 512)));
}

BlockScale ctranslate2_int8(const Encoding&, float amax) {
  const float factor = 127 / std::max(amax == 0 ? 127 : amax, 127 / __FLT_MAX__);
  return {factor, 1 / factor};
}

template <BlockScale (*Find)(const Encoding&, float)>
__attribute__((flatten)) void find_each(const Encoding encoding, const uint32_t* peaks, size_t count,
                                        BlockScales to) {
  // Apart from the stores of other sizes, the compiler makes vector code of this.
  const auto find_all = [&](const uint32_t* __restrict amaxes, float* __restrict factors,
                            float* __restrict steps, auto keep) {
    for (size_t i = 0; i < count; ++i) {
      const BlockScale scale = Find(encoding, from_bits(amaxes[i]));
      factors[i] = scale.factor;
      steps[i] = scale.step;
      keep(i, scale);
    }
  };
  if (encoding.scale_size() == 1) {
    return find_all(peaks, to.factors, to.steps,
                    [to](size_t i, BlockScale scale) { to.stored[i] = static_cast<uint8_t>(scale.byte); });
  }
  find_all(peaks, to.factors, to.steps, [&](size_t i, BlockScale scale) {
    store_element(to.stored, i, static_cast<DType>(encoding.scale_type),
                  encoding.recipe == Recipe::CTranslate2 ? scale.factor : scale.step);
  });
}

Grid grid_of(const Encoding& encoding) {
  if (encoding.recipe == Recipe::ModelOptMxfp4) return Grid::E2M1TiesDown;
  if (encoding.code == CodeType::E2m1) return Grid::E2M1;
  return encoding.code == CodeType::E4m3 ? Grid::E4M3 : Grid::Integers;
}

}  // namespace

CodeRule rule_of(const Encoding& encoding) {
  // compressed-tensors works in the weights' type. It adds its zero point, which makes -0 into 0.
  const bool is_compressed_tensors = encoding.recipe == Recipe::CompressedTensors;
  CodeRule rule;
  rule.grid = grid_of(encoding);
  rule.quotient = is_compressed_tensors ? encoding.precision : DType::F32;
  rule.multiplies = encoding.recipe == Recipe::TransformersFp8 || encoding.recipe == Recipe::CTranslate2;
  rule.keeps_negative_zero = rule.grid == Grid::E4M3 && !is_compressed_tensors;
  rule.half_range = encoding.has_nibbles() ? 8 : 128;
  rule.offset = encoding.code == CodeType::Uint4 || encoding.code == CodeType::Uint8 ? rule.half_range : 0;
  return rule;
}

void find_scales(const Encoding& encoding, const uint32_t* peaks, size_t count, BlockScales to) {
  switch (encoding.recipe) {
    case Recipe::ModelOptFp8:
      return find_each<modelopt_fp8>(encoding, peaks, count, to);
    case Recipe::ModelOptInt4:
      return find_each<modelopt_int4>(encoding, peaks, count, to);
    case Recipe::ModelOptNvfp4:
      return find_each<modelopt_nvfp4>(encoding, peaks, count, to);
    case Recipe::ModelOptMxfp4:
      return find_each<modelopt_mxfp4>(encoding, peaks, count, to);
    case Recipe::TransformersFp8:
      return find_each<transformers_fp8>(encoding, peaks, count, to);
    case Recipe::CompressedTensors:
      return find_each<compressed_tensors>(encoding, peaks, count, to);
    case Recipe::TrtllmFp8:
      return find_each<trtllm_fp8>(encoding, peaks, count, to);
    case Recipe::CTranslate2:
      return find_each<ctranslate2_int8>(encoding, peaks, count, to);
  }
}

}  // namespace shardsmith

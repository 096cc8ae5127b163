// Reads `Encoding` and `EncodeTarget` of src/addon/packed.ts, whose files have been numbered.
#pragma once

#include "addon/values.h"
#include "quant/encoding.h"

namespace shardsmith {

// `names` are in the order of the enumeration.
template <class Enum>
Enum to_listed(Napi::Value value, std::initializer_list<const char*> names) {
  const std::string name = value.As<Napi::String>();
  return to_enum<Enum>(std::find(names.begin(), names.end(), name) - names.begin(), names.size());
}

inline Encoding to_encoding(Napi::Value value) {
  const Napi::Object object = value.As<Napi::Object>();
  return {
      to_listed<Encoding::Recipe>(object.Get("recipe"),
                                  {"modelopt-fp8", "modelopt-int4", "modelopt-nvfp4", "modelopt-mxfp4",
                                   "transformers-fp8", "compressed-tensors", "trtllm-fp8", "ctranslate2"}),
      to_listed<CodeType>(object.Get("code"), {"e4m3", "e2m1", "int8", "uint8", "int4", "uint4"}),
      to_listed<bool>(object.Get("packing"), {"rows", "row pairs"}),
      to_count(object.Get("blockRows")),
      to_count(object.Get("blockCols")),
      to_listed<Encoding::Scale>(object.Get("scaleType"), {"fp32", "bf16", "fp16", "fp8_e4m3", "fp8_e8m0"}),
      to_listed<DType>(object.Get("precision"), {"fp32", "bf16", "fp16"}),
      object.Get("global").As<Napi::Number>().FloatValue()};
}

inline EncodeTarget to_encode_target(Napi::Value value) {
  const auto count = [](Napi::Value object, const char* key) {
    return to_count(object.As<Napi::Object>().Get(key));
  };
  const auto start = [&](Napi::Value place) {
    return EncodeTarget::Place{count(place, "file"), count(place, "offset")};
  };
  const Napi::Value codes = value.As<Napi::Object>().Get("codes"),
                    scales = value.As<Napi::Object>().Get("scales");
  return {{count(value, "row"), count(value, "col"), count(value, "rows"), count(value, "cols")},
          start(codes),
          scales.IsUndefined() ? std::nullopt : std::optional(start(scales))};
}

}  // namespace shardsmith

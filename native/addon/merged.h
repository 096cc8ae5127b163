// A merge as src/addon/merged.ts describes it.
#pragma once

#include "addon/values.h"
#include "lora/merged.h"

namespace shardsmith {

inline Operand to_operand(Napi::Value value) {
  const Napi::Object matrix = value.As<Napi::Object>();
  Operand operand{to_count(matrix.Get("rows")),
                  to_count(matrix.Get("cols")),
                  to_enum<DType>(to_count(matrix.Get("type")), kDTypeCount),
                  {}};
  const Napi::Array extents = matrix.Get("extents").As<Napi::Array>();
  for (uint32_t i = 0; i < extents.Length(); ++i) {
    const Napi::Object extent = extents.Get(i).As<Napi::Object>();
    const auto count = [&](const char* key) { return to_count(extent.Get(key)); };
    operand.extents.push_back({{count("row"), count("col"), count("rows"), count("cols")},
                               count("file"),
                               count("offset"),
                               count("rowStride"),
                               count("colStride")});
  }
  return operand;
}

inline Merge to_merge(const Napi::Object& merge) {
  return {to_operand(merge.Get("base")), to_operand(merge.Get("b")),
          to_operand(merge.Get("a")),    to_count(merge.Get("first")),
          to_count(merge.Get("step")),   merge.Get("scale").As<Napi::Number>().FloatValue()};
}

}  // namespace shardsmith

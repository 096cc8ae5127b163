#include "addon/packed.h"

namespace shardsmith {
namespace {

using Layout = PackedLayout;

// The names are in the order of the enumeration.
template <class Enum>
Enum named(Napi::Value value, std::initializer_list<const char*> names) {
  const std::string name = value.As<Napi::String>();
  return to_enum<Enum>(std::find(names.begin(), names.end(), name) - names.begin(), names.size());
}

Napi::Value field(Napi::Value object, const char* key) { return object.As<Napi::Object>().Get(key); }

Layout::Place to_place(Napi::Value place) {
  return {to_count(field(place, "file")), to_count(field(place, "offset"))};
}

Layout::FloatArray to_floats(Napi::Value array) {
  return {to_place(array), named<DType>(field(array, "dtype"), {"fp32", "bf16", "fp16"})};
}

void add_optional_arrays(const Napi::Object& packed, Layout& layout) {
  if (const Napi::Value zeros = packed.Get("zeros"); !zeros.IsUndefined()) {
    layout.zeros = to_place(zeros);
    layout.zero_packing =
        named<Layout::ZeroPacking>(field(zeros, "packing"), {"gptq", "awq", "words", "int8"});
  }
  if (const Napi::Value global = packed.Get("global"); !global.IsUndefined()) {
    layout.global = to_floats(global);
    layout.global_divides = field(global, "divides").ToBoolean();
  }
  if (const Napi::Value groups = packed.Get("groups"); !groups.IsUndefined())
    layout.groups = to_place(groups);
  if (const Napi::Value columns = packed.Get("columns"); !columns.IsUndefined())
    layout.columns = to_floats(columns);
}

}  // namespace

PackedLayout to_packed_layout(const Napi::Object& packed) {
  const Napi::Value codes = packed.Get("codes"), scales = packed.Get("scales");
  Layout layout{
      named<Layout::Gives>(packed.Get("gives"), {"values", "reach", "scales"}),
      to_count(packed.Get("rows")),
      to_count(packed.Get("cols")),
      named<CodeType>(packed.Get("code"), {"e4m3", "e2m1", "int8", "uint8", "int4", "uint4"}),
      named<Layout::Packing>(packed.Get("packing"), {"rows", "row pairs", "gptq", "awq"}),
      to_place(codes),
      to_count(field(codes, "pitch")),
      to_count(packed.Get("blockRows")),
      to_count(packed.Get("blockCols")),
      to_place(scales),
      named<Layout::ScaleType>(field(scales, "dtype"), {"fp32", "bf16", "fp16", "fp8_e4m3", "fp8_e8m0"}),
      field(scales, "transposed").ToBoolean(),
      packed.Get("zero").As<Napi::Number>().FloatValue(),
  };
  layout.scales_divide = field(scales, "divides").ToBoolean();
  add_optional_arrays(packed, layout);
  return layout;
}

}  // namespace shardsmith

// JavaScript's values as the native code takes and gives them. Bad ones throw std::invalid_argument.
#pragma once

#include <napi.h>

#include <cmath>
#include <stdexcept>

#include "io/job.h"

namespace shardsmith {

inline uint64_t to_count(double value) {
  if (!(value >= 0 && value <= 0x1p53) || value != std::floor(value)) {
    throw std::invalid_argument("invalid job: a number is not a count");
  }
  return static_cast<uint64_t>(value);
}

inline uint64_t to_count(Napi::Value value) { return to_count(value.As<Napi::Number>().DoubleValue()); }

template <class Enum>
Enum to_enum(uint64_t code, uint64_t count) {
  if (code >= count) throw std::invalid_argument("invalid job: a code is unknown");
  return static_cast<Enum>(code);
}

template <class Element>
Napi::TypedArrayOf<Element> to_array(Napi::Value value, napi_typedarray_type type) {
  if (!value.IsTypedArray() || value.As<Napi::TypedArray>().TypedArrayType() != type) {
    throw std::invalid_argument("invalid job: a typed array is of the wrong kind");
  }
  return value.As<Napi::TypedArrayOf<Element>>();
}

// Reads a Float64Array of counts from front to back.
class Table {
 public:
  explicit Table(Napi::Value value) : array_(to_array<double>(value, napi_float64_array)) {}

  bool done() const { return position_ == array_.ElementLength(); }

  uint64_t count() {
    if (done()) throw std::invalid_argument("invalid job: a table ends inside a record");
    return to_count(array_[position_++]);
  }

  Box box() { return Box{count(), count(), count(), count()}; }
  DType dtype() { return to_enum<DType>(count(), kDTypeCount + 1); }

 private:
  Napi::Float64Array array_;
  size_t position_ = 0;
};

inline std::vector<Extent> to_extents(Napi::Value value) {
  std::vector<Extent> extents;
  for (Table table(value); !table.done();) {
    // Checksums are numbered from 1 in the table, where 0 means none.
    extents.push_back({table.box(), table.count(), table.count(), table.count(), table.count(),
                       static_cast<int64_t>(table.count()) - 1});
  }
  return extents;
}

template <class Element>
Napi::Value to_typed_array(Napi::Env env, const std::vector<Element>& values) {
  auto array = Napi::TypedArrayOf<Element>::New(env, values.size());
  std::copy(values.begin(), values.end(), array.Data());
  return array;
}

inline Napi::Value encode_failure(Napi::Env env, const Failure& failure) {
  Napi::Object object = Napi::Object::New(env);
  object.Set("kind", static_cast<int>(failure.kind));
  object.Set("file", failure.file);
  object.Set("errno", failure.error_number);
  object.Set("task", failure.task);
  object.Set("replica", failure.replica);
  object.Set("row", failure.row);
  object.Set("col", failure.col);
  object.Set("value", failure.value);
  object.Set("otherValue", failure.other_value);
  return object;
}

}  // namespace shardsmith

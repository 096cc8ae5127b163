// JavaScript knows a session's arrays, matrices and the rest by number. This turns a call's arguments into
// the parameters of a Session method, and its result into a value, by their types alone.
#pragma once

#include <unordered_map>
#include <variant>

#include "addon/encoding.h"
#include "addon/values.h"
#include "runtime/session.h"

namespace shardsmith {

class Handles {
 public:
  template <class Result, class... Parameters>
  Napi::Value call(Session& session, Result (Session::*method)(Parameters...),
                   const Napi::CallbackInfo& info) {
    return call(session, method, info, std::index_sequence_for<Parameters...>{});
  }

  // A handle lasts until the next run, so that its memory is freed with the last step that uses it.
  // One that is kept lasts until it is released, and a readout until it is taken.
  void keep(Napi::Value id) {
    const auto found = passing_.find(to_count(id));
    if (found == passing_.end()) return;
    // It holds indices, which are never set if its run fails.
    if (std::holds_alternative<RoutingPtr>(found->second))
      throw std::invalid_argument("invalid step: a routing is kept");
    kept_.insert(passing_.extract(found));
  }
  void release(Napi::Value id) { kept_.erase(to_count(id)); }
  void forget_passing() { passing_.clear(); }

  ReadoutPtr take_readout(Napi::Value id) {
    const ReadoutPtr readout = decode(id, As<ReadoutPtr>{});
    kept_.erase(to_count(id));
    return readout;
  }

 private:
  using Object = std::variant<BufferPtr, MatrixPtr, RoutingPtr, TallyPtr, ReadoutPtr>;
  template <class>
  struct As {};

  template <class Result, class... Parameters, size_t... I>
  Napi::Value call(Session& session, Result (Session::*method)(Parameters...), const Napi::CallbackInfo& info,
                   std::index_sequence<I...>) {
    if constexpr (std::is_void_v<Result>) {
      (session.*method)(decode(info[I], As<Parameters>{})...);
      return info.Env().Undefined();
    } else {
      return Napi::Value::From(info.Env(), encode((session.*method)(decode(info[I], As<Parameters>{})...)));
    }
  }

  size_t encode(Object object) {
    (std::holds_alternative<ReadoutPtr>(object) ? kept_ : passing_).emplace(next_id_, std::move(object));
    return next_id_++;
  }

  size_t decode(Napi::Value value, As<size_t>) { return to_count(value); }
  float decode(Napi::Value value, As<float>) { return value.As<Napi::Number>().FloatValue(); }
  bool decode(Napi::Value value, As<bool>) { return value.As<Napi::Boolean>(); }
  DType decode(Napi::Value value, As<DType>) { return to_enum<DType>(to_count(value), kDTypeCount); }
  Activation decode(Napi::Value value, As<Activation>) {
    return to_enum<Activation>(to_count(value), kActivationCount);
  }
  RoundedCode decode(Napi::Value value, As<RoundedCode>) {
    return to_enum<RoundedCode>(to_count(value), kRoundedCodeCount);
  }
  std::vector<Extent> decode(Napi::Value value, As<std::vector<Extent>>) { return to_extents(value); }
  Encoding decode(Napi::Value value, As<Encoding>) { return to_encoding(value); }
  EncodeTarget decode(Napi::Value value, As<EncodeTarget>) { return to_encode_target(value); }

  std::vector<float> decode(Napi::Value value, As<std::vector<float>>) {
    const auto array = to_array<float>(value, napi_float32_array);
    return {array.Data(), array.Data() + array.ElementLength()};
  }

  std::vector<uint32_t> decode(Napi::Value value, As<std::vector<uint32_t>>) {
    const auto array = to_array<uint32_t>(value, napi_uint32_array);
    return {array.Data(), array.Data() + array.ElementLength()};
  }

  template <class Element>
  std::vector<Element> decode(Napi::Value value, As<std::vector<Element>>) {
    const Napi::Array array = value.As<Napi::Array>();
    std::vector<Element> elements;
    for (uint32_t i = 0; i < array.Length(); ++i) elements.push_back(decode(array.Get(i), As<Element>{}));
    return elements;
  }

  template <class Value>
  std::optional<Value> decode(Napi::Value value, As<std::optional<Value>>) {
    if (value.IsUndefined()) return std::nullopt;
    return decode(value, As<Value>{});
  }

  template <class Target>
  std::shared_ptr<Target> decode(Napi::Value id, As<std::shared_ptr<Target>>) {
    for (const auto* objects : {&passing_, &kept_}) {
      const auto found = objects->find(to_count(id));
      if (found == objects->end()) continue;
      if (const auto* object = std::get_if<std::shared_ptr<Target>>(&found->second)) return *object;
    }
    throw std::invalid_argument("invalid step: a handle is stale or of the wrong kind");
  }

  std::unordered_map<size_t, Object> passing_, kept_;
  size_t next_id_ = 1;
};

}  // namespace shardsmith

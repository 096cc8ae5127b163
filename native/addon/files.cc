#include "addon/files.h"

#include "addon/merged.h"
#include "addon/packed.h"
#include "addon/remote.h"
#include "quant/decode.h"

namespace shardsmith {
namespace {

std::shared_ptr<const Derived> to_derived(const Napi::Object& description, size_t number,
                                          const Kernels& kernels) {
  const std::string kind = description.Get("kind").As<Napi::String>();
  if (kind == "packed") return decoded_matrix(to_packed_layout(description), number, kernels);
  if (kind == "merged") return make_merged(to_merge(description), number, kernels);
  throw std::invalid_argument("invalid job: no file is derived as " + kind);
}

}  // namespace

File to_file(Napi::Value description, size_t number, const Kernels& kernels) {
  if (description.IsTypedArray()) {
    Napi::Uint8Array memory = to_array<uint8_t>(description, napi_uint8_array);
    return {"", memory.Data(), memory.ByteLength(), true};
  }
  const Napi::Object file = description.As<Napi::Object>();
  if (file.Has("derivation")) {
    const auto derived = to_derived(file.Get("derivation").As<Napi::Object>(), number, kernels);
    return {"", nullptr, derived->rows * derived->cols * sizeof(float), false, derived};
  }
  File stored{file.Get("path").As<Napi::String>(), nullptr, to_count(file.Get("size")),
              file.Get("writable").ToBoolean()};
  stored.compares = file.Get("compares").ToBoolean();
  if (file.Has("read")) stored.remote = to_remote(file.Get("read").As<Napi::Function>());
  return stored;
}

}  // namespace shardsmith

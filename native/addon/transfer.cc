// Decodes a transfer job (src/addon/transfer.ts encodes it) and runs it off JavaScript's thread.
#include <cmath>
#include <memory>
#include <stdexcept>

#include "addon/module.h"
#include "io/engine.h"

namespace shardsmith {
namespace {

uint64_t to_count(double value) {
  if (!(value >= 0 && value <= 0x1p53) || value != std::floor(value)) {
    throw std::invalid_argument("invalid transfer job: a number is not a count");
  }
  return static_cast<uint64_t>(value);
}

uint64_t count_field(const Napi::Object& object, const char* key) {
  return to_count(object.Get(key).As<Napi::Number>().DoubleValue());
}

// Reads a Float64Array of counts from front to back.
class Table {
 public:
  explicit Table(Napi::Value value) : array_(value.As<Napi::Float64Array>()) {
    if (array_.TypedArrayType() != napi_float64_array) throw std::invalid_argument("expected a Float64Array");
  }

  bool done() const { return position_ == array_.ElementLength(); }

  uint64_t count() {
    if (done()) throw std::invalid_argument("invalid transfer job: a table ends inside a record");
    return to_count(array_[position_++]);
  }

  Box box() { return Box{count(), count(), count(), count()}; }

  DType dtype() {
    const uint64_t code = count();
    if (code >= kDTypeCount) throw std::invalid_argument("invalid transfer job: unknown type");
    return static_cast<DType>(code);
  }

 private:
  Napi::Float64Array array_;
  size_t position_ = 0;
};

File decode_file(const Napi::Value& value) {
  if (value.IsTypedArray()) {
    Napi::Uint8Array memory = value.As<Napi::Uint8Array>();
    return {"", memory.Data(), memory.ByteLength(), true};
  }
  const Napi::Object file = value.As<Napi::Object>();
  return {file.Get("path").As<Napi::String>(), nullptr, count_field(file, "size"),
          file.Get("writable").ToBoolean()};
}

Job decode_job(const Napi::Object& description) {
  Job job;
  const Napi::Array files = description.Get("files").As<Napi::Array>();
  for (uint32_t i = 0; i < files.Length(); ++i) job.files.push_back(decode_file(files.Get(i)));
  for (Table table(description.Get("extents")); !table.done();) {
    // Checksums are numbered from 1 in the table, where 0 means none.
    job.extents.push_back({table.box(), table.count(), table.count(), table.count(), table.count(),
                           static_cast<int64_t>(table.count()) - 1});
  }
  for (Table table(description.Get("tasks")); !table.done();) {
    Task task{table.box(), table.dtype(), table.dtype(), job.tasks.empty() ? 0 : job.tasks.back().end};
    task.first_replica = task.first_source + table.count();
    task.first_target = task.first_replica + table.count();
    task.end = task.first_target + table.count();
    job.tasks.push_back(task);
  }
  for (Table table(description.Get("checksums")); !table.done();)
    job.checksums.push_back({table.count(), table.count()});
  job.tolerate_drift = description.Get("tolerateDrift").ToBoolean();
  job.threads = count_field(description, "threads");
  job.buffer_bytes = count_field(description, "bufferBytes");
  validate(job);
  return job;
}

template <class Element>
Napi::Value to_typed_array(Napi::Env env, const std::vector<Element>& values) {
  auto array = Napi::TypedArrayOf<Element>::New(env, values.size());
  std::copy(values.begin(), values.end(), array.Data());
  return array;
}

Napi::Value encode_failure(Napi::Env env, const Failure& failure) {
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

class TransferWorker : public Napi::AsyncWorker {
 public:
  TransferWorker(const Napi::Object& description, std::shared_ptr<Control> control)
      : AsyncWorker(description.Env(), "shardsmith transfer"),
        description_(Napi::Persistent(description)),
        job_(decode_job(description)),
        kernels_(kernels_named(description.Get("instructionSet"))),
        control_(std::move(control)),
        deferred_(description.Env()) {}

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override { outcome_ = run(job_, kernels_, *control_); }

  void OnOK() override {
    Napi::Object result = Napi::Object::New(Env());
    result.Set("crcs", to_typed_array(Env(), outcome_.crcs));
    result.Set("drift", to_typed_array(Env(), outcome_.drift));
    if (outcome_.failure) result.Set("failure", encode_failure(Env(), *outcome_.failure));
    deferred_.Resolve(result);
  }

  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  const Napi::ObjectReference description_;  // Keeps the job's memory files alive.
  const Job job_;
  const Kernels& kernels_;
  const std::shared_ptr<Control> control_;
  const Napi::Promise::Deferred deferred_;
  Outcome outcome_;
};

}  // namespace

Napi::Value start_transfer(const Napi::CallbackInfo& info) try {
  const Napi::Env env = info.Env();
  const auto control = std::make_shared<Control>();
  auto* worker = new TransferWorker(info[0].As<Napi::Object>(), control);  // Deletes itself when done.
  Napi::Object handle = Napi::Object::New(env);
  handle.Set("done", worker->promise());
  handle.Set("bytesWritten", Napi::Function::New(env, [control](const Napi::CallbackInfo& call) {
               return Napi::Value::From(call.Env(), control->bytes_written.load());
             }));
  handle.Set("cancel",
             Napi::Function::New(env, [control](const Napi::CallbackInfo&) { control->stop = true; }));
  worker->Queue();
  return handle;
} catch (const std::invalid_argument& error) {
  throw Napi::RangeError::New(info.Env(), error.what());
}

}  // namespace shardsmith

// Decodes a transfer job (src/addon/transfer.ts encodes it) and runs it off JavaScript's thread.
#include <memory>

#include "addon/files.h"
#include "addon/module.h"
#include "io/engine.h"

namespace shardsmith {
namespace {

// Each record is a task, its number of strands, and for each of its extents a strand from 1, or 0 for none.
void decode_weaves(Table table, Job& job) {
  while (!table.done()) {
    Task& task = job.tasks[to_enum<size_t>(table.count(), job.tasks.size())];
    task.strands = table.count();
    for (size_t i = task.first_source; i < std::min(task.end, job.extents.size()); ++i) {
      job.extents[i].strand = to_enum<int>(table.count(), kMaxStrands + 1) - 1;
    }
  }
}

Job decode_job(const Napi::Object& description) {
  Job job;
  const Napi::Array files = description.Get("files").As<Napi::Array>();
  for (uint32_t i = 0; i < files.Length(); ++i)
    job.files.push_back(to_file(files.Get(i), i, kernels_named(description.Get("instructionSet"))));
  job.extents = to_extents(description.Get("extents"));
  for (Table table(description.Get("tasks")); !table.done();) {
    Task task{table.box(), table.dtype(), table.dtype(), job.tasks.empty() ? 0 : job.tasks.back().end};
    task.first_replica = task.first_source + table.count();
    task.first_target = task.first_replica + table.count();
    task.end = task.first_target + table.count();
    job.tasks.push_back(task);
  }
  if (description.Has("weaves")) decode_weaves(Table(description.Get("weaves")), job);
  for (Table table(description.Get("checksums")); !table.done();)
    job.checksums.push_back({table.count(), table.count()});
  job.tolerate_drift = description.Get("tolerateDrift").ToBoolean();
  job.threads = to_count(description.Get("threads"));
  job.buffer_bytes = to_count(description.Get("bufferBytes"));
  validate(job);
  return job;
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
    result.Set("rawCrcs", to_typed_array(Env(), outcome_.raw_crcs));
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

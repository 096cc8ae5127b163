// A Session as a JavaScript class (src/addon/session.ts is its typed face). Its steps run off JavaScript's
// thread.
#include "addon/files.h"
#include "addon/handles.h"
#include "addon/module.h"
#include "cpu/device.h"
#include "cuda/open.h"
#include "runtime/self_test.h"

namespace shardsmith {
namespace {

// Turns what the native code throws on JavaScript's thread into errors there.
template <class Body>
auto translating(Napi::Env env, Body body) {
  try {
    return body();
  } catch (const std::invalid_argument& error) {
    throw Napi::RangeError::New(env, error.what());
  } catch (const DeviceError& error) {
    const Napi::Error thrown = Napi::Error::New(env, error.what());
    thrown.Set("name", "DeviceError");
    throw thrown;
  } catch (const std::bad_alloc&) {
    throw Napi::Error::New(env, "out of memory");
  }
}

// The handles come last, since what they hold refers to the session.
struct State {
  State(const Kernels& kernels, size_t threads, const Session::Opener& open)
      : session(kernels, threads, open) {}

  Session session;
  Handles handles;
  bool running = false;
};

// Resolves with { failure } or { deviceError }, or with neither.
class RunWorker : public Napi::AsyncWorker {
 public:
  RunWorker(Napi::Env env, std::shared_ptr<State> state)
      : AsyncWorker(env, "shardsmith run"), state_(std::move(state)), deferred_(env) {}

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    try {
      state_->session.run();
    } catch (const Failure& failure) {
      failure_ = failure;
    } catch (const std::bad_alloc&) {
      device_error_ = "out of memory";
    } catch (const std::exception& error) {
      device_error_ = error.what();
    }
  }

  void OnOK() override {
    state_->running = false;
    Napi::Object result = Napi::Object::New(Env());
    if (failure_) result.Set("failure", encode_failure(Env(), *failure_));
    if (device_error_) result.Set("deviceError", *device_error_);
    deferred_.Resolve(result);
  }

  const std::shared_ptr<State> state_;
  const Napi::Promise::Deferred deferred_;
  std::optional<Failure> failure_;
  std::optional<std::string> device_error_;
};

class SessionObject : public Napi::ObjectWrap<SessionObject> {
 public:
  // new Session(instructionSet, threads, onCuda, holdBytes)
  explicit SessionObject(const Napi::CallbackInfo& info) : ObjectWrap(info) {
    const Kernels& kernels = kernels_named(info[0]);
    const auto open = [&](Workers& workers) {
      return info[2].ToBoolean() ? open_cuda_device() : open_cpu_device(kernels, workers, to_count(info[3]));
    };
    state_ =
        translating(info.Env(), [&] { return std::make_shared<State>(kernels, to_count(info[1]), open); });
  }

  static Napi::Function define(Napi::Env env) {
    return DefineClass(env, "Session",
                       {
                           InstanceMethod("deviceName", &SessionObject::device_name),
                           InstanceMethod("selfTest", &SessionObject::test_device),
                           InstanceMethod("run", &SessionObject::run),
                           InstanceMethod("progress", &SessionObject::progress),
                           InstanceMethod("cancel", &SessionObject::cancel),
                           InstanceMethod("close", &SessionObject::close),
                           InstanceMethod("keep", &SessionObject::keep),
                           InstanceMethod("release", &SessionObject::release),
                           InstanceMethod("take", &SessionObject::take),
                           InstanceMethod("file", &SessionObject::add_file),
                           step<&Session::matrix>("matrix"),
                           step<&Session::buffer>("buffer"),
                           step<&Session::constant>("constant"),
                           step<&Session::load>("load"),
                           step<&Session::lookup>("lookup"),
                           step<&Session::linear>("linear"),
                           step<&Session::normalize>("normalize"),
                           step<&Session::activate>("activate"),
                           step<&Session::scale>("scale"),
                           step<&Session::repeat>("repeat"),
                           step<&Session::add>("add"),
                           step<&Session::round_input>("roundInput"),
                           step<&Session::rotate>("rotate"),
                           step<&Session::attend>("attend"),
                           step<&Session::copy>("copy"),
                           step<&Session::route>("route"),
                           step<&Session::limit>("limit"),
                           step<&Session::dispatch>("dispatch"),
                           step<&Session::grouped_linear>("groupedLinear"),
                           step<&Session::combine>("combine"),
                           step<&Session::largest>("largest"),
                           step<&Session::encode>("encode"),
                           step<&Session::tally>("tally"),
                           step<&Session::observe>("observe"),
                           step<&Session::read_tally>("readTally"),
                           step<&Session::read_buffer>("readBuffer"),
                           step<&Session::read_loads>("readLoads"),
                           step<&Session::read_choices>("readChoices"),
                           step<&Session::count_dropped>("countDropped"),
                           step<&Session::count_flips>("countFlips"),
                           step<&Session::compare>("compare"),
                       });
  }

 private:
  template <auto Method>
  static PropertyDescriptor step(const char* name) {
    return InstanceMethod(name, &SessionObject::record<Method>);
  }

  template <auto Method>
  Napi::Value record(const Napi::CallbackInfo& info) {
    return translating(Env(), [&] { return idle().handles.call(idle().session, Method, info); });
  }

  State& open() {
    if (!state_) throw Napi::Error::New(Env(), "the session is closed");
    return *state_;
  }

  State& idle() {
    if (open().running) throw Napi::Error::New(Env(), "the session is running");
    return *state_;
  }

  Napi::Value device_name(const Napi::CallbackInfo&) {
    return Napi::Value::From(Env(), idle().session.device().name());
  }

  void add_file(const Napi::CallbackInfo& info) {
    Session& session = idle().session;
    translating(Env(), [&] { session.add_file(to_file(info[0], session.file_count(), session.kernels())); });
  }

  Napi::Value test_device(const Napi::CallbackInfo&) {
    Napi::Array cases = Napi::Array::New(Env());
    for (const CaseResult& result : translating(Env(), [&] { return self_test(idle().session.device()); })) {
      Napi::Object entry = Napi::Object::New(Env());
      entry.Set("name", result.name);
      entry.Set("error", result.error);
      entry.Set("passed", result.passed());
      cases.Set(cases.Length(), entry);
    }
    return cases;
  }

  Napi::Value run(const Napi::CallbackInfo&) {
    idle().handles.forget_passing();
    state_->running = true;
    auto* worker = new RunWorker(Env(), state_);  // Deletes itself when done.
    const Napi::Promise promise = worker->promise();
    worker->Queue();
    return promise;
  }

  Napi::Value progress(const Napi::CallbackInfo&) {
    Napi::Object bytes = Napi::Object::New(Env());
    bytes.Set("bytesDone", open().session.bytes_done());
    bytes.Set("bytesTotal", open().session.bytes_recorded());
    return bytes;
  }

  void cancel(const Napi::CallbackInfo&) { open().session.cancel(); }
  void close(const Napi::CallbackInfo&) { state_.reset(); }

  void keep(const Napi::CallbackInfo& info) {
    translating(Env(), [&] { idle().handles.keep(info[0]); });
  }

  void release(const Napi::CallbackInfo& info) {
    translating(Env(), [&] { idle().handles.release(info[0]); });
  }

  Napi::Value take(const Napi::CallbackInfo& info) {
    return translating(Env(), [&] { return to_typed_array(Env(), *idle().handles.take_readout(info[0])); });
  }

  std::shared_ptr<State> state_;
};

}  // namespace

Napi::Function session_class(Napi::Env env) { return SessionObject::define(env); }

}  // namespace shardsmith

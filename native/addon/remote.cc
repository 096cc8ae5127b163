#include "addon/remote.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstring>
#include <mutex>
#include <optional>
#include <thread>

namespace shardsmith {
namespace {

using Flag = std::shared_ptr<std::atomic<bool>>;

// One for each JavaScript thread.
thread_local const Flag exiting = std::make_shared<std::atomic<bool>>(false);

class Request {
 public:
  Request(uint8_t* to, size_t size) : to_(to), size_(size) {}

  void deliver(Napi::Value answer) {
    const std::lock_guard lock(mutex_);
    if (count_) return;  // The reader has left, and its buffer with it.
    count_ = 0;
    if (answer.IsTypedArray() && answer.As<Napi::TypedArray>().TypedArrayType() == napi_uint8_array) {
      const auto bytes = answer.As<Napi::Uint8Array>();
      count_ = bytes.ByteLength() <= size_ ? bytes.ByteLength() : 0;
      if (*count_ > 0) std::memcpy(to_, bytes.Data(), *count_);
    }
    delivered_.notify_one();
  }

  size_t wait(const std::atomic<bool>& abandoned) {
    std::unique_lock lock(mutex_);
    while (!count_ && !abandoned) delivered_.wait_for(lock, std::chrono::milliseconds(100));
    count_ = count_.value_or(0);
    return *count_;
  }

 private:
  uint8_t* const to_;
  const size_t size_;
  std::optional<size_t> count_;
  std::mutex mutex_;
  std::condition_variable delivered_;
};

class ScriptedRemote : public Remote {
 public:
  explicit ScriptedRemote(const Napi::Function& read)
      : read_(Napi::ThreadSafeFunction::New(read.Env(), read, "shardsmith read", 0, 1,
                                            [closed = closed_](Napi::Env) { *closed = true; })) {
    read_.Unref(read.Env());  // The running job keeps the process alive, and an idle session must not.
  }

  ~ScriptedRemote() override {
    if (!*closed_) read_.Release();
  }

  size_t read_some(uint64_t offset, uint8_t* to, size_t size) const override {
    // JavaScript's thread cannot wait for itself. It only ever reads to choose a faster path.
    if (std::this_thread::get_id() == script_thread_ || *exiting_ || *closed_) return 0;
    const auto request = std::make_shared<Request>(to, size);
    const auto ask = [=](Napi::Env env, Napi::Function read) {
      const auto deliver = [request](const Napi::CallbackInfo& info) { request->deliver(info[0]); };
      read.Call(
          {Napi::Value::From(env, offset), Napi::Value::From(env, size), Napi::Function::New(env, deliver)});
    };
    return read_.NonBlockingCall(ask) == napi_ok ? request->wait(*exiting_) : 0;
  }

 private:
  const Flag closed_ = std::make_shared<std::atomic<bool>>(false);  // Node closes `read_` when it shuts down.
  const Flag exiting_ = exiting;
  const std::thread::id script_thread_ = std::this_thread::get_id();
  const Napi::ThreadSafeFunction read_;
};

}  // namespace

std::shared_ptr<const Remote> to_remote(const Napi::Function& read) {
  return std::make_shared<ScriptedRemote>(read);
}

void abandon_remote_reads(const Napi::CallbackInfo&) { *exiting = true; }

}  // namespace shardsmith

#include "addon/watchdog.h"

#include <poll.h>
#include <sys/time.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <string>

namespace shardsmith {
namespace {

// Who has the last word, so that stdout never holds two documents.
enum class Speaker { kNobody, kProgram, kWatchdog };

struct Orders {
  itimerval grace{};
  int status = 0;
  std::string out, err;
  struct sigaction earlier[NSIG]{};
};

Orders* orders = nullptr;  // Never freed: a signal may come while the process exits.
std::atomic<bool> counting{false};
std::atomic<Speaker> speaker{Speaker::kNobody};

// A pipe that nobody reads must not hold the exit up.
void write_if_room(int descriptor, const std::string& text) {
  pollfd request{descriptor, POLLOUT, 0};
  if (poll(&request, 1, 0) != 1 || request.revents != POLLOUT) return;
  [[maybe_unused]] const ssize_t written = write(descriptor, text.data(), text.size());
}

void on_alarm(int) {
  Speaker nobody = Speaker::kNobody;
  if (speaker.compare_exchange_strong(nobody, Speaker::kWatchdog)) {
    write_if_room(STDERR_FILENO, orders->err);
    write_if_room(STDOUT_FILENO, orders->out);
  }
  _exit(orders->status);
}

// Node's own handler still runs, so a job that can stop in good order does so first.
void on_signal(int number, siginfo_t* details, void* context) {
  const int saved = errno;
  if (!counting.exchange(true)) setitimer(ITIMER_REAL, &orders->grace, nullptr);
  errno = saved;
  const struct sigaction& earlier = orders->earlier[number];
  if (earlier.sa_flags & SA_SIGINFO) {
    earlier.sa_sigaction(number, details, context);
  } else if (earlier.sa_handler != SIG_DFL && earlier.sa_handler != SIG_IGN) {
    earlier.sa_handler(number);
  }
}

void silence(const Napi::CallbackInfo&) {
  Speaker before = Speaker::kNobody;
  speaker.compare_exchange_strong(before, Speaker::kProgram);
  while (before == Speaker::kWatchdog) pause();  // Another thread is ending the process.
}

}  // namespace

Napi::Value arm_watchdog(const Napi::CallbackInfo& info) {
  const Napi::Array signals = info[0].As<Napi::Array>();
  const int milliseconds = info[1].As<Napi::Number>().Int32Value();
  if (orders || milliseconds <= 0) throw Napi::RangeError::New(info.Env(), "the watchdog cannot be armed");
  orders = new Orders;
  orders->grace.it_value.tv_sec = milliseconds / 1000;
  orders->grace.it_value.tv_usec = milliseconds % 1000 * 1000;
  orders->status = info[2].As<Napi::Number>().Int32Value();
  orders->out = info[3].As<Napi::String>();
  orders->err = info[4].As<Napi::String>();

  struct sigaction action{};
  sigfillset(&action.sa_mask);
  action.sa_handler = on_alarm;
  sigaction(SIGALRM, &action, nullptr);
  action.sa_flags = SA_SIGINFO | SA_RESTART;
  action.sa_sigaction = on_signal;
  for (uint32_t i = 0; i < signals.Length(); i++) {
    const int number = signals.Get(i).As<Napi::Number>().Int32Value();
    if (number <= 0 || number >= NSIG || sigaction(number, &action, &orders->earlier[number]) != 0) {
      throw Napi::RangeError::New(info.Env(), "the watchdog cannot catch signal " + std::to_string(number));
    }
  }
  return Napi::Function::New(info.Env(), silence);
}

}  // namespace shardsmith

// Ends the process soon after a signal, even while JavaScript is too busy to hear of it.
#pragma once

#include <napi.h>

namespace shardsmith {

// armWatchdog(signals, milliseconds, status, stdout, stderr) returns silence(). That long after the first of
// the signals, the two texts are written and the process exits. After silence() it only exits. It can be
// armed once.
Napi::Value arm_watchdog(const Napi::CallbackInfo& info);

}  // namespace shardsmith

// A file whose bytes JavaScript fetches. Native threads ask for them, and wait.
#pragma once

#include <napi.h>

#include "io/job.h"

namespace shardsmith {

// `read(offset, length, deliver)` calls `deliver` once: with 1 to `length` bytes, or with none if it failed.
std::shared_ptr<const Remote> to_remote(const Napi::Function& read);

// Fails every read from now on. A process that exits waits for its threads, and no longer answers them.
void abandon_remote_reads(const Napi::CallbackInfo& info);

}  // namespace shardsmith

// How the device memory for weights is divided. All sizes are in bytes.
#pragma once

#include <algorithm>
#include <cstddef>

namespace shardsmith::cuda {

// Bands start on a multiple of this, as the runtime's own allocations do.
constexpr size_t kBandAlignment = 256;

constexpr size_t align_band(size_t bytes) {
  return (bytes + kBandAlignment - 1) / kBandAlignment * kBandAlignment;
}

struct Budget {
  // The caps: bands that make a copy's fixed cost negligible, and a 16-bit layer of a 70B model ahead.
  explicit Budget(size_t total)
      : band(align_band(std::clamp(total / 64, size_t{1}, size_t{16} << 20))),
        ahead(band * std::clamp(total / 8 / band, size_t{4}, size_t{128})),
        on_demand(band * std::clamp(total / 16 / band, size_t{4}, size_t{32})),
        resident(total - std::min(total, ahead + on_demand)),
        headroom(total / 16) {}

  size_t band;       // One pinned buffer, and so the most that is read and copied at once.
  size_t ahead;      // The ring for expected matrices.
  size_t on_demand;  // The ring for the others.
  size_t resident;   // Copies of reused matrices.
  size_t headroom;   // What those copies leave free, since the driver allocates too.
};

}  // namespace shardsmith::cuda

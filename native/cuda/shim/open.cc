// For builds under the shim.
#include "cuda/open.h"

#include <cstdlib>

#include "cuda/device.h"
#include "cuda/shim/control.h"

namespace shardsmith {

bool has_cuda_kernels() { return true; }

// SHARDSMITH_SHIM_MEMORY is the device's memory in bytes, which is then divided as a GPU's is. Without it,
// activations have plenty and weights so little that even small models go in bands and batches.
std::unique_ptr<Device> open_cuda_device() {
  constexpr size_t kWeightBytes = 512 << 10;
  const char* memory = std::getenv("SHARDSMITH_SHIM_MEMORY");
  if (!memory) return cuda::open_device(kWeightBytes);
  char* end;
  const size_t bytes = std::strtoull(memory, &end, 10);
  if (end == memory || *end) throw DeviceError("SHARDSMITH_SHIM_MEMORY is not a number of bytes");
  shim::configure({bytes});
  return cuda::open_device();
}

}  // namespace shardsmith

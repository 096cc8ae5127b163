// For builds without nvcc.
#include "cuda/open.h"

namespace shardsmith {

bool has_cuda_kernels() { return false; }

std::unique_ptr<Device> open_cuda_device() {
  throw DeviceError(
      "the addon was built without nvcc; put it on the PATH and run `shardsmith doctor --build`");
}

}  // namespace shardsmith

// For builds with nvcc.
#include "cuda/open.h"

#include "cuda/device.h"

namespace shardsmith {

bool has_cuda_kernels() { return true; }

std::unique_ptr<Device> open_cuda_device() { return cuda::open_device(); }

}  // namespace shardsmith

#include "cuda/device.h"

#include "cuda/multiplier.h"

namespace shardsmith::cuda {
namespace {

// upload() carries small arrays, and should return without waiting for the kernels before it.
constexpr size_t kUploadBuffers = 16;

class CudaDevice final : public Device {
 public:
  CudaDevice(std::string gpu_name, const Budget& budget)
      : name_(std::move(gpu_name)),
        compute_(make_stream()),
        staging_(compute_.get(), kUploadBuffers, align_band(budget.band / kUploadBuffers)),
        multiplier_(compute_.get(), budget) {}

  ~CudaDevice() override {
    cudaSetDevice(kOrdinal);
    multiplier_.reset();
  }

  std::string name() const override { return name_; }

  void* allocate(size_t bytes) override {
    select_device();
    for (;;) {
      if (DeviceMemory memory = try_allocate(std::max(bytes, size_t{1}))) return memory.release();
      if (!multiplier_.make_room(bytes)) throw out_of_memory(bytes);
    }
  }

  void release(void* memory) noexcept override {
    cudaSetDevice(kOrdinal);
    cudaStreamSynchronize(compute_.get());
    cudaFree(memory);
  }

  void upload(void* to, const void* from, size_t bytes) override {
    select_device();
    for (size_t done = 0; done < bytes; done += staging_.buffer_bytes) {
      const size_t size = std::min(staging_.buffer_bytes, bytes - done);
      std::memcpy(staging_.acquire(), static_cast<const uint8_t*>(from) + done, size);
      staging_.send(static_cast<uint8_t*>(to) + done, size);
    }
  }

  void download(void* to, const void* from, size_t bytes) override {
    select_device();
    check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToHost, compute_.get()), "start a download");
    synchronize(compute_.get());
  }

  void expect(std::vector<MatrixPtr> matrices) override {
    select_device();
    multiplier_.expect(std::move(matrices));
  }

  void finish() override {
    cudaSetDevice(kOrdinal);  // Unchecked: the uploaders must stop even if the GPU is lost.
    multiplier_.reset();
    synchronize(compute_.get());
  }

  void run(const Multiply& op) override {
    cudaSetDevice(kOrdinal);  // Likewise. The next call reports a lost GPU.
    multiplier_.run(op);
  }

  void run(const Normalize& op) override { enqueue(op); }
  void run(const Activate& op) override { enqueue(op); }
  void run(const Scale& op) override { enqueue(op); }
  void run(const Add& op) override { enqueue(op); }
  void run(const RoundInput& op) override { enqueue(op); }
  void run(const Rotate& op) override { enqueue(op); }
  void run(const Attend& op) override { enqueue(op); }
  void run(const Copy& op) override { enqueue(op); }
  void run(const Gather& op) override { enqueue(op); }
  void run(const Route& op) override { enqueue(op); }
  void run(const Combine& op) override { enqueue(op); }

 private:
  template <class Op>
  void enqueue(const Op& op) {
    select_device();
    launch(compute_.get(), op);
  }

  const std::string name_;
  const Stream compute_;
  Staging staging_;
  Multiplier multiplier_;
};

// The runtime gives one error for a driver that is missing and for one that is old.
std::string driver_problem() {
  int driver = 0;
  cudaDriverGetVersion(&driver);
  if (driver == 0) return "no NVIDIA driver is installed";
  const auto dotted = [](int version) {
    return std::to_string(version / 1000) + "." + std::to_string(version % 1000 / 10);
  };
  return "the NVIDIA driver supports CUDA " + dotted(driver) + ", and the addon was built with " +
         dotted(CUDART_VERSION);
}

void require_gpu() {
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaErrorInsufficientDriver) throw DeviceError(driver_problem());
  if (status != cudaErrorNoDevice) check(status, "be reached");
  if (count == 0) throw DeviceError("the NVIDIA driver sees no GPU");
}

void require_kernels(const cudaDeviceProp& gpu) {
  const cudaError_t status = probe_kernels();
  if (status == cudaSuccess) return;
  throw DeviceError("the kernels do not load on " + std::string(gpu.name) + " (sm_" +
                    std::to_string(gpu.major * 10 + gpu.minor) + "): " + cudaGetErrorString(status));
}

}  // namespace

std::unique_ptr<Device> open_device(size_t weight_limit) {
  require_gpu();
  select_device();
  cudaDeviceProp gpu;
  check(cudaGetDeviceProperties(&gpu, kOrdinal), "describe itself");
  require_kernels(gpu);
  // Activations that need more than the last eighth take it from the resident matrices.
  return std::make_unique<CudaDevice>(gpu.name, Budget(std::min(weight_limit, free_memory() / 8 * 7)));
}

}  // namespace shardsmith::cuda

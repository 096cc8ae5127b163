// Runs the CUDA kernels and their host code under the CPU shim. An argument picks the tests that have it in
// their names.
#include <unistd.h>

#include <cstdio>

#include "cuda/shim/control.h"
#include "cuda/tests/check.h"

using namespace shardsmith;
using namespace shardsmith::tests;

namespace {

constexpr unsigned kSecondsForEach = 120;  // A hang is a failure too.

// Empty if it passes.
std::string problem_of(const std::function<void()>& test) {
  alarm(kSecondsForEach);
  cudaDeviceReset();
  shim::configure({});
  try {
    test();
    size_t free = 0, total = 0;
    cudaDeviceReset();
    shim::configure({});
    cudaSetDevice(0);
    require(cudaMemGetInfo(&free, &total) == cudaSuccess && free == total, "all device memory is freed");
    return "";
  } catch (const std::exception& error) {
    return error.what();
  } catch (const Failure&) {
    return "a read failed";
  }
}

}  // namespace

int main(int argc, char** argv) {
  int passed = 0, failed = 0;
  for (const Tests& tests : {shim_tests(), kernel_tests(), streaming_tests()}) {
    for (const auto& [name, test] : tests) {
      if (argc > 1 && name.find(argv[1]) == std::string::npos) continue;
      std::printf("%s: ", name.c_str());
      std::fflush(stdout);
      const std::string problem = problem_of(test);
      std::printf("%s%s\n", problem.empty() ? "ok" : "FAILED: ", problem.c_str());
      ++(problem.empty() ? passed : failed);
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}

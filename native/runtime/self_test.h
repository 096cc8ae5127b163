// One table of cases for every operation, with sizes that fit no tile. Tests run it on each device, and a GPU
// must pass it before it is used.
#pragma once

#include "runtime/device.h"

namespace shardsmith {

struct CaseResult {
  std::string name;
  // The largest difference from the double-precision reference, over the largest value. Infinite after a NaN,
  // or a write outside the output.
  double error;

  // Some 30 roundings of FP32. A wrong index or a lost term gives thousands of times more.
  bool passed() const { return error <= 4e-6; }
};

std::vector<CaseResult> self_test(Device& device);

}  // namespace shardsmith

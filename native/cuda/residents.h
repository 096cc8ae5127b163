// Copies of reused matrices that stay on the device. The first to come stay: a model is read in a cycle, so
// replacing the least recently used would never hit.
#pragma once

#include <map>

#include "cuda/budget.h"
#include "cuda/handles.h"

namespace shardsmith::cuda {

struct Resident {
  DeviceMemory memory;
  size_t bytes;
  bool filled;  // Its first use fills it.
};

class Residents {
 public:
  Residents(cudaStream_t compute, const Budget& budget)
      : compute_(compute), limit_(budget.resident), headroom_(budget.headroom) {}

  // Null if the matrix has no place.
  Resident* find(const MatrixPtr& matrix);
  // The same, but gives a reused matrix a place if there is room.
  Resident* admit(const MatrixPtr& matrix);

  // Frees at least `bytes` if it has as much. Returns false if it had nothing.
  bool evict(size_t bytes);
  // Frees the places that were never filled, and those of matrices that no longer exist.
  void sweep();

 private:
  using Table = std::map<std::weak_ptr<const Matrix>, Resident, std::owner_less<>>;

  Table::iterator drop(Table::iterator entry);

  const cudaStream_t compute_;
  const size_t limit_, headroom_;
  Table table_;
  size_t used_ = 0;
  bool exhausted_ = false;  // The device ran short, so it is not asked again until the next sweep.
};

}  // namespace shardsmith::cuda

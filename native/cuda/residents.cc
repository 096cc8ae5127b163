#include "cuda/residents.h"

namespace shardsmith::cuda {

Resident* Residents::find(const MatrixPtr& matrix) {
  const auto entry = table_.find(matrix);
  return entry == table_.end() ? nullptr : &entry->second;
}

Resident* Residents::admit(const MatrixPtr& matrix) {
  if (Resident* resident = find(matrix)) return resident;
  const size_t bytes = matrix->operand_bytes();
  if (!matrix->reused || exhausted_ || used_ + bytes > limit_) return nullptr;
  DeviceMemory memory = free_memory() >= bytes + headroom_ ? try_allocate(bytes) : nullptr;
  exhausted_ = !memory;
  if (exhausted_) return nullptr;
  const auto entry = table_.emplace(matrix, Resident{std::move(memory), bytes, false}).first;
  used_ += bytes;
  return &entry->second;
}

bool Residents::evict(size_t bytes) {
  if (table_.empty()) return false;
  const size_t target = used_ - std::min(used_, bytes + headroom_);
  while (used_ > target) drop(table_.begin());
  exhausted_ = true;
  return true;
}

void Residents::sweep() {
  for (auto entry = table_.begin(); entry != table_.end();) {
    entry = entry->second.filled && !entry->first.expired() ? std::next(entry) : drop(entry);
  }
  exhausted_ = false;
}

Residents::Table::iterator Residents::drop(Table::iterator entry) {
  cudaStreamSynchronize(compute_);  // Kernels may still read it.
  used_ -= entry->second.bytes;
  return table_.erase(entry);
}

}  // namespace shardsmith::cuda

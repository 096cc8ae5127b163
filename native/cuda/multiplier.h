// Brings each matrix of a Multiply to the device by the cheapest way, and launches the products in batches.
// No matrix has to fit: a band of its rows gives a band of the output's columns.
#pragma once

#include "cuda/kernels.h"
#include "cuda/residents.h"
#include "cuda/uploader.h"

namespace shardsmith::cuda {

class Multiplier {
 public:
  Multiplier(cudaStream_t compute, const Budget& budget);

  void expect(std::vector<MatrixPtr> matrices);
  void run(const Multiply& op);

  // Forgets what was expected. No file is read after it returns.
  void reset() noexcept;

  // Gives up resident matrices for an allocation of `bytes`. Returns false if there are none.
  bool make_room(size_t bytes) { return residents_.evict(bytes); }

 private:
  struct Source {
    Uploader* uploader;  // Null if the resident copy is ready.
    Resident* resident;  // Null if no copy is kept.
  };

  Source request(const MatrixPtr& matrix);
  void stream(const Multiply& op, const Group& group, const Source& source);
  void add(const Multiply& op, const Group& group, const Band& band);
  void flush(const Multiply& op);

  const cudaStream_t compute_;
  Residents residents_;
  Uploader ahead_, on_demand_;      // Apart, so that experts never queue behind the next layer.
  std::deque<MatrixPtr> expected_;  // What `ahead_` has yet to hand over.
  std::vector<Product> batch_;
};

}  // namespace shardsmith::cuda

#include "cuda/multiplier.h"

namespace shardsmith::cuda {

Multiplier::Multiplier(cudaStream_t compute, const Budget& budget)
    : compute_(compute),
      residents_(compute, budget),
      ahead_(compute, budget.ahead, budget.band),
      on_demand_(compute, budget.on_demand, budget.band) {}

void Multiplier::expect(std::vector<MatrixPtr> matrices) try {
  if (expected_.empty()) residents_.sweep();  // Another model may have left its matrices.
  for (MatrixPtr& matrix : matrices) {
    if (residents_.find(matrix)) continue;  // It is there, or an earlier use will bring it.
    residents_.admit(matrix);
    expected_.push_back(matrix);
    ahead_.push(std::move(matrix));
  }
} catch (...) {
  reset();
  throw;
}

void Multiplier::run(const Multiply& op) try {
  std::vector<Source> sources;
  for (const Group& group : op.groups) sources.push_back(request(group.matrix));
  for (size_t i = 0; i < sources.size(); ++i) {
    if (sources[i].uploader) {
      stream(op, op.groups[i], sources[i]);
    } else {
      add(op, op.groups[i], {sources[i].resident->memory.get(), 0, op.out});
    }
  }
  flush(op);
} catch (...) {
  reset();  // Or the next product would get this one's bands.
  throw;
}

void Multiplier::reset() noexcept {
  ahead_.stop();
  on_demand_.stop();
  cudaStreamSynchronize(compute_);
  expected_.clear();
  batch_.clear();
  residents_.sweep();
}

Multiplier::Source Multiplier::request(const MatrixPtr& matrix) {
  Resident* const resident = residents_.admit(matrix);
  if (!expected_.empty() && expected_.front() == matrix) {
    expected_.pop_front();
    return {&ahead_, resident};
  }
  if (resident && resident->filled) return {nullptr, resident};
  on_demand_.push(matrix);
  return {&on_demand_, resident};
}

void Multiplier::stream(const Multiply& op, const Group& group, const Source& source) {
  const size_t row_bytes = group.matrix->operand_pitch();
  for (size_t row = 0; row < op.out;) {
    if (source.uploader->batch_is_full()) flush(op);
    const Band band = source.uploader->take();
    if (source.resident) {
      check(cudaMemcpyAsync(source.resident->memory.get() + row * row_bytes, band.data, band.rows * row_bytes,
                            cudaMemcpyDeviceToDevice, compute_),
            "keep a matrix");
    }
    add(op, group, band);
    row += band.rows;
  }
  if (source.resident) source.resident->filled = true;
}

void Multiplier::add(const Multiply& op, const Group& group, const Band& band) {
  if (std::max(group.rows, band.rows) > UINT32_MAX) throw DeviceError("a product is too large for CUDA");
  batch_.push_back({op.x + group.first_row * op.in, op.y + group.first_row * op.out + band.first_row,
                    band.data, group.bias ? group.bias + band.first_row : nullptr,
                    static_cast<uint32_t>(group.rows), static_cast<uint32_t>(band.rows),
                    group.matrix->operand_type(), group.matrix->packed_rows()});
}

void Multiplier::flush(const Multiply& op) {
  launch(compute_, batch_, op.in, op.out);
  batch_.clear();
  ahead_.retire();
  on_demand_.retire();
}

}  // namespace shardsmith::cuda

// The steps that measure. They run on the host whatever the device, so that no device is its own judge.
#include "runtime/compare.h"
#include "runtime/session.h"

namespace shardsmith {
namespace {

const float* fetch(Device& device, Buffer& array, std::vector<float>& host) {
  host.resize(std::max(host.size(), array.count));
  device.download(host.data(), array.data(), array.bytes());
  return host.data();
}

}  // namespace

ReadoutPtr Session::record_readout(std::function<Readout()> read, uint64_t bytes) {
  const auto readout = std::make_shared<Readout>();
  record([=] { *readout = read(); }, bytes);
  return readout;
}

TallyPtr Session::tally(size_t rows) { return std::make_shared<Tally>(rows); }

void Session::observe(TallyPtr into, BufferPtr a, BufferPtr b) {
  require(a->count == b->count, "arrays of different sizes are compared");
  const size_t cols = rows_of(*a, into->rows);
  record([=] {
    const float *const x = fetch(*device_, *a, host_a_), *const y = fetch(*device_, *b, host_b_);
    into->open();
    workers_.for_ranges(into->rows, 1 + (16 << 10) / cols, [&](size_t begin, size_t end) {
      for (size_t r = begin; r < end; ++r) into->add(kernels_.measures, r, x + r * cols, y + r * cols, cols);
    });
  });
}

ReadoutPtr Session::read_tally(TallyPtr source) {
  return record_readout([=] { return source->summary(); });
}

ReadoutPtr Session::read_buffer(BufferPtr source) {
  return record_readout([=] {
    const float* const values = fetch(*device_, *source, host_a_);
    return Readout(values, values + source->count);
  });
}

ReadoutPtr Session::read_loads(RoutingPtr routing) {
  return record_readout([=] { return Readout(routing->loads.begin(), routing->loads.end()); });
}

ReadoutPtr Session::read_choices(RoutingPtr routing) {
  return record_readout([=] {
    Readout values(routing->choices.begin(), routing->choices.end());
    const float* const weights = fetch(*device_, *routing->weights, host_a_);
    values.insert(values.end(), weights, weights + routing->weights->count);
    return values;
  });
}

ReadoutPtr Session::count_flips(RoutingPtr a, RoutingPtr b) {
  require(a->rows == b->rows, "routings of different rows are compared");
  return record_readout([=] {
    double flips = 0;
    for (size_t row = 0; row < a->rows; ++row) {
      const uint32_t *const x = &a->choices[row * a->top_k], *const y = &b->choices[row * b->top_k];
      flips += !std::is_permutation(x, x + a->top_k, y, y + b->top_k);
    }
    return Readout{flips};
  });
}

ReadoutPtr Session::compare(MatrixPtr a, MatrixPtr b, std::optional<DType> a_rounded_to,
                            std::optional<DType> b_rounded_to, std::vector<MatrixPtr> reaches, float relative,
                            float absolute) {
  require(a->rows == b->rows && a->cols == b->cols, "matrices of different shapes are compared");
  for (const MatrixPtr& reach : reaches) {
    require(reach->rows == a->rows && reach->cols == a->cols, "a reach does not fit its matrix");
  }
  require(relative + absolute == 0 || !reaches.empty(), "a slack has no reach");
  const auto rounding = [](std::optional<DType> type) { return type ? rounding_of(*type) : kExact; };
  const Allowance allowed{rounding(a_rounded_to), rounding(b_rounded_to), std::move(reaches), relative,
                          absolute};
  return record_readout([=] { return compare_matrices(kernels_, workers_, *a, *b, allowed); },
                        a->bytes() + b->bytes());
}

}  // namespace shardsmith

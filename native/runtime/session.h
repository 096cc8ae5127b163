// Records steps on one thread, and runs them later on another. Recording checks every size and throws
// std::invalid_argument, so that no step can leave its arrays.
#pragma once

#include <deque>
#include <optional>

#include "cpu/workers.h"
#include "quant/encoding.h"
#include "runtime/buffer.h"
#include "runtime/tally.h"

namespace shardsmith {

// Which experts each row goes to. It is filled in when its step runs.
struct Routing {
  size_t rows, experts, top_k;
  BufferPtr weights;  // [rows, top_k]
  // Dispatched rows are sorted by expert. `sources` gives the row that each came from, and `slots` the
  // reverse.
  BufferPtr sources, slots;
  std::vector<uint32_t> choices{};  // [rows, top_k]
  std::vector<size_t> loads{};      // [experts]
  std::vector<bool> dropped{};      // [rows, top_k], or empty where experts have no capacity
};

// Numbers for the caller, there once their step has run.
using Readout = std::vector<double>;

using RoutingPtr = std::shared_ptr<Routing>;
using TallyPtr = std::shared_ptr<Tally>;
using ReadoutPtr = std::shared_ptr<Readout>;

class Session {
 public:
  using Opener = std::function<std::unique_ptr<Device>(Workers&)>;

  Session(const Kernels& kernels, size_t threads, const Opener& open_device);

  Device& device() { return *device_; }
  const Kernels& kernels() const { return kernels_; }
  size_t file_count() const { return files_.files().size(); }

  // Runs and forgets all that was recorded. Throws as a Device does.
  void run();
  // These two may be called while it runs.
  void cancel() { workers_.cancel(); }
  uint64_t bytes_done() const { return bytes_done_; }
  // The bytes of the matrices in all steps so far, unreached experts included.
  uint64_t bytes_recorded() const { return bytes_recorded_; }

  // Sources of values.
  size_t add_file(File file);
  MatrixPtr matrix(size_t rows, size_t cols, DType type, std::vector<Extent> extents, bool reused);
  BufferPtr buffer(size_t count);
  BufferPtr constant(std::vector<float> values);
  BufferPtr load(MatrixPtr source);
  BufferPtr lookup(MatrixPtr table, std::vector<uint32_t> rows);

  // The operations of runtime/ops.h. Rows follow from the sizes, and an absent argument has no effect.
  BufferPtr linear(BufferPtr x, MatrixPtr weight, std::optional<BufferPtr> bias);
  BufferPtr normalize(BufferPtr x, BufferPtr weight, std::optional<BufferPtr> bias, float epsilon,
                      bool centred, std::optional<float> weight_offset);
  // The limit and the offset apply only with a factor. A limit of 0 is none.
  BufferPtr activate(BufferPtr x, std::optional<BufferPtr> factor, Activation activation,
                     std::optional<float> limit, std::optional<float> offset);
  BufferPtr scale(BufferPtr x, float factor, std::optional<BufferPtr> scores);
  // Each row, `times` times side by side.
  BufferPtr repeat(BufferPtr x, size_t width, size_t times);
  BufferPtr add(BufferPtr a, BufferPtr b);
  BufferPtr round_input(BufferPtr x, size_t width, RoundedCode code, float scale);
  BufferPtr rotate(BufferPtr x, BufferPtr table, size_t head_dim);
  BufferPtr attend(BufferPtr q, BufferPtr k, BufferPtr v, std::vector<uint32_t> ranges, size_t kv_heads,
                   size_t head_dim, float scale, std::optional<size_t> value_dim,
                   std::optional<BufferPtr> sinks, std::optional<BufferPtr> bias,
                   std::optional<std::vector<uint32_t>> own_keys);
  void copy(BufferPtr from, size_t from_offset, size_t from_pitch, BufferPtr to, size_t to_offset,
            size_t to_pitch, size_t rows, size_t cols);

  // Experts. With `like`, the choices are that routing's and only the weights are new.
  RoutingPtr route(BufferPtr logits, size_t experts, size_t top_k, bool renormalize,
                   std::optional<RoutingPtr> like, std::optional<bool> sigmoid, std::optional<BufferPtr> bias,
                   std::optional<size_t> groups, std::optional<size_t> open_groups,
                   std::optional<size_t> rated_by, std::optional<float> scale);
  // Drops the choices that find their expert full, and makes weights of the plain scores that `routing` has.
  // `runs` are pairs: a number of rows, and how many of them an expert takes. With `like`, the same are
  // dropped.
  void limit(RoutingPtr routing, std::vector<uint32_t> runs, bool by_priority, bool renormalize,
             bool after_dropping, float scale, std::optional<RoutingPtr> like);
  BufferPtr dispatch(BufferPtr x, RoutingPtr routing);
  BufferPtr grouped_linear(BufferPtr x, RoutingPtr routing, std::vector<MatrixPtr> weights,
                           std::vector<BufferPtr> biases);
  BufferPtr combine(BufferPtr x, RoutingPtr routing);

  // Quantization. `encode` gives the squared error and the squared size.
  ReadoutPtr largest(MatrixPtr source);
  ReadoutPtr encode(MatrixPtr source, Encoding encoding, std::vector<EncodeTarget> targets);

  // Measurements.
  TallyPtr tally(size_t rows);
  void observe(TallyPtr into, BufferPtr a, BufferPtr b);
  ReadoutPtr read_tally(TallyPtr source);
  ReadoutPtr read_buffer(BufferPtr source);
  ReadoutPtr read_loads(RoutingPtr routing);
  ReadoutPtr read_choices(RoutingPtr routing);  // All choices, and then their weights.
  ReadoutPtr count_dropped(RoutingPtr routing);
  ReadoutPtr count_flips(RoutingPtr a, RoutingPtr b);
  // Values may differ by the rounding to the types given and by the slack of an `Allowance`, and no more.
  ReadoutPtr compare(MatrixPtr a, MatrixPtr b, std::optional<DType> a_rounded_to,
                     std::optional<DType> b_rounded_to, std::vector<MatrixPtr> reaches, float relative,
                     float absolute);

 private:
  struct Step {
    std::function<void()> work;
    uint64_t bytes;
  };

  static void require(bool condition, const char* what);
  static size_t product(size_t a, size_t b);
  static size_t rows_of(const Buffer& array, size_t width);
  static const float* data_or_null(const std::optional<BufferPtr>& array);
  void record(std::function<void()> work, uint64_t bytes = 0);
  ReadoutPtr record_readout(std::function<Readout()> read, uint64_t bytes = 0);

  template <class Element>
  BufferPtr record_upload(std::vector<Element> values) {
    const BufferPtr y = buffer(values.size());
    record([=, values = std::move(values)] { device_->upload(y->data(), values.data(), y->bytes()); });
    return y;
  }

  // Each member outlives those below it, which refer to it.
  const Kernels& kernels_;
  FileTable files_;
  Workers workers_;
  const std::unique_ptr<Device> device_;
  Pool pool_;
  std::deque<Step> steps_;
  std::vector<MatrixPtr> expected_;
  std::vector<float> host_a_, host_b_;
  std::atomic<uint64_t> bytes_done_{0};
  uint64_t bytes_recorded_ = 0;
  bool has_written_ = false;
};

}  // namespace shardsmith

// The queue of steps, and the steps of a dense model.
#include "runtime/session.h"

#include <cmath>
#include <utility>

#include "io/derived.h"

namespace shardsmith {
namespace {

// Elements in one thread's share of a read.
constexpr size_t kReadGrain = 32 << 10;
// Of one array. It is beyond any memory, and so far below 2^64 that sizes in bytes cannot wrap.
constexpr size_t kMaxElements = size_t{1} << 40;

}  // namespace

Session::Session(const Kernels& kernels, size_t threads, const Opener& open_device)
    : kernels_(kernels), workers_(threads), device_(open_device(workers_)), pool_(*device_) {}

void Session::run() {
  std::deque<Step> steps = std::exchange(steps_, {});
  try {
    device_->expect(std::exchange(expected_, {}));
    for (; !steps.empty(); steps.pop_front()) {
      workers_.throw_if_cancelled();
      steps.front().work();
      bytes_done_ += steps.front().bytes;
    }
  } catch (...) {
    device_->finish();
    throw;
  }
  device_->finish();
  if (std::exchange(has_written_, false)) files_.close_idle();
}

void Session::require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid step: ") + what);
}

size_t Session::product(size_t a, size_t b) {
  require(b == 0 || a <= kMaxElements / b, "an array is too large");
  return a * b;
}

size_t Session::rows_of(const Buffer& array, size_t width) {
  require(width > 0 && array.count % width == 0, "an array is not whole rows");
  return array.count / width;
}

const float* Session::data_or_null(const std::optional<BufferPtr>& array) {
  return array ? (*array)->data() : nullptr;
}

void Session::record(std::function<void()> work, uint64_t bytes) {
  steps_.push_back({std::move(work), bytes});
  bytes_recorded_ += bytes;
}

size_t Session::add_file(File file) {
  if (file.derived) file.derived->validate(files_.files());
  return files_.add(std::move(file));
}

MatrixPtr Session::matrix(size_t rows, size_t cols, DType type, std::vector<Extent> extents, bool reused) {
  return std::make_shared<Matrix>(kernels_, files_, rows, cols, type, std::move(extents), reused);
}

BufferPtr Session::buffer(size_t count) {
  require(count > 0 && count <= kMaxElements, "an array is empty or too large");
  return std::make_shared<Buffer>(pool_, count);
}

BufferPtr Session::constant(std::vector<float> values) { return record_upload(std::move(values)); }

BufferPtr Session::load(MatrixPtr source) {
  const BufferPtr y = buffer(source->rows * source->cols);
  record([=] {
    host_a_.resize(std::max(host_a_.size(), y->count));
    workers_.for_ranges(source->rows, 1 + kReadGrain / source->cols, [&](size_t begin, size_t end) {
      source->read_widened(source->band(begin, end - begin), &host_a_[begin * source->cols]);
    });
    device_->upload(y->data(), host_a_.data(), y->bytes());
  });
  return y;
}

BufferPtr Session::lookup(MatrixPtr table, std::vector<uint32_t> rows) {
  for (const uint32_t row : rows) require(row < table->rows, "a row is outside its table");
  const BufferPtr y = buffer(product(rows.size(), table->cols));
  record([=] {
    host_a_.resize(std::max(host_a_.size(), y->count));
    workers_.for_each(rows.size(), [&](size_t i, size_t) {
      table->read_widened(table->band(rows[i], 1), &host_a_[i * table->cols]);
    });
    device_->upload(y->data(), host_a_.data(), y->bytes());
  });
  return y;
}

BufferPtr Session::linear(BufferPtr x, MatrixPtr weight, std::optional<BufferPtr> bias) {
  const size_t rows = rows_of(*x, weight->cols);
  require(!bias || (*bias)->count == weight->rows, "a bias does not fit its matrix");
  const BufferPtr y = buffer(product(rows, weight->rows));
  expected_.push_back(weight);
  record(
      [=] {
        device_->run(Multiply{
            x->data(), y->data(), weight->cols, weight->rows, {{0, rows, weight, data_or_null(bias)}}});
      },
      weight->bytes());
  return y;
}

BufferPtr Session::normalize(BufferPtr x, BufferPtr weight, std::optional<BufferPtr> bias, float epsilon,
                             bool centred, std::optional<float> weight_offset) {
  const size_t width = weight->count, rows = rows_of(*x, width);
  require(!bias || (*bias)->count == width, "a bias does not fit its norm");
  require(std::isfinite(weight_offset.value_or(0)), "a norm's offset is not finite");
  const BufferPtr y = buffer(x->count);
  record([=] {
    device_->run(Normalize{x->data(), weight->data(), data_or_null(bias), y->data(), rows, width, epsilon,
                           centred, weight_offset.value_or(0)});
  });
  return y;
}

BufferPtr Session::activate(BufferPtr x, std::optional<BufferPtr> factor, Activation activation,
                            std::optional<float> limit, std::optional<float> offset) {
  require(!factor || (*factor)->count == x->count, "gate and up differ in size");
  require(limit.value_or(0) >= 0 && std::isfinite(offset.value_or(0)),
          "a gate's limit is negative, or its offset is not finite");
  const float bound = factor && limit > 0 ? *limit : kNoLimit;
  const BufferPtr y = buffer(x->count);
  record([=] {
    device_->run(Activate{x->data(), data_or_null(factor), y->data(), y->count, activation, bound,
                          offset.value_or(0)});
  });
  return y;
}

BufferPtr Session::scale(BufferPtr x, float factor, std::optional<BufferPtr> scores) {
  require(std::isfinite(factor), "a factor is not finite");
  const size_t rows = scores ? (*scores)->count : 1, width = rows_of(*x, rows);
  const BufferPtr y = buffer(x->count);
  record([=] { device_->run(Scale{x->data(), data_or_null(scores), y->data(), rows, width, factor}); });
  return y;
}

BufferPtr Session::repeat(BufferPtr x, size_t width, size_t times) {
  const size_t rows = rows_of(*x, width);
  require(times <= UINT32_MAX / rows, "a row is repeated too often");
  const BufferPtr sources = buffer(rows * times), y = buffer(product(x->count, times));
  record([=] {
    std::vector<uint32_t> indices(sources->count);
    for (size_t row = 0; row < rows; ++row) std::fill_n(&indices[row * times], times, row);
    device_->upload(sources->data(), indices.data(), sources->bytes());
    device_->run(Gather{x->data(), sources->data<uint32_t>(), y->data(), sources->count, width});
  });
  return y;
}

BufferPtr Session::add(BufferPtr a, BufferPtr b) {
  require(a->count == b->count, "the terms of a sum differ in size");
  const BufferPtr y = buffer(a->count);
  record([=] { device_->run(Add{a->data(), b->data(), y->data(), y->count}); });
  return y;
}

BufferPtr Session::round_input(BufferPtr x, size_t width, RoundedCode code, float scale) {
  require(scale > 0 && std::isfinite(scale), "an input scale is not positive and finite");
  const size_t rows = rows_of(*x, width);
  const BufferPtr y = buffer(x->count);
  record([=] { device_->run(RoundInput{x->data(), y->data(), rows, width, code, scale}); });
  return y;
}

BufferPtr Session::rotate(BufferPtr x, BufferPtr table, size_t head_dim) {
  require(head_dim % 2 == 0, "RoPE needs an even head size");
  const size_t rows = rows_of(*table, head_dim), heads = rows_of(*x, table->count);
  const BufferPtr y = buffer(x->count);
  record([=] { device_->run(Rotate{x->data(), table->data(), y->data(), rows, heads, head_dim}); });
  return y;
}

BufferPtr Session::attend(BufferPtr q, BufferPtr k, BufferPtr v, std::vector<uint32_t> ranges,
                          size_t kv_heads, size_t head_dim, float scale, std::optional<size_t> value_dim,
                          std::optional<BufferPtr> sinks, std::optional<BufferPtr> bias,
                          std::optional<std::vector<uint32_t>> own_keys) {
  const size_t rows = ranges.size() / 2, heads = rows_of(*q, product(rows, head_dim)),
               keys = rows_of(*k, product(kv_heads, head_dim));
  const size_t width = value_dim.value_or(head_dim);
  require(rows_of(*v, keys * kv_heads) == width && heads % kv_heads == 0, "Q, K and V do not fit each other");
  require(!sinks || (*sinks)->count == heads, "the sinks are not one for each head");
  for (size_t i = 0; i < rows; ++i) {
    require(ranges[2 * i] < ranges[2 * i + 1] && ranges[2 * i + 1] <= keys,
            "a query sees no keys, or absent ones");
  }
  const size_t distances = bias ? rows_of(**bias, heads) : 1;
  require(
      !bias || (own_keys && own_keys->size() == rows && distances % 2 == 1 && (*bias)->count <= INT32_MAX),
      "a bias by distance does not fit its queries");
  const BufferPtr own = bias ? record_upload(std::move(*own_keys)) : nullptr;
  const BufferPtr visible = record_upload(std::move(ranges)), y = buffer(product(rows * heads, width));
  record([=] {
    const DistanceBias by_distance{data_or_null(bias), own ? own->data<uint32_t>() : nullptr,
                                   static_cast<int32_t>(distances / 2)};
    device_->run(Attend{q->data(), k->data(), v->data(), visible->data<KeyRange>(), y->data(), rows, heads,
                        kv_heads, head_dim, width, scale, data_or_null(sinks), by_distance});
  });
  return y;
}

void Session::copy(BufferPtr from, size_t from_offset, size_t from_pitch, BufferPtr to, size_t to_offset,
                   size_t to_pitch, size_t rows, size_t cols) {
  const auto holds = [&](const Buffer& array, size_t offset, size_t pitch) {
    return cols <= pitch && offset + cols <= array.count && rows - 1 <= (array.count - offset - cols) / pitch;
  };
  require(rows > 0 && cols > 0 && from != to && holds(*from, from_offset, from_pitch) &&
              holds(*to, to_offset, to_pitch),
          "a copy leaves its arrays");
  record([=] {
    device_->run(Copy{from->data() + from_offset, to->data() + to_offset, rows, cols, from_pitch, to_pitch});
  });
}

}  // namespace shardsmith

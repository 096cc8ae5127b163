#include "cpu/device.h"

#include <unordered_map>

#include "cpu/compute.h"
#include "cpu/host_device.h"
#include "cpu/reference.h"

namespace shardsmith {
namespace {

// Elements in one thread's share of a light operation. Fewer are not worth another thread.
constexpr size_t kGrain = 16 << 10;

size_t divide_up(size_t a, size_t b) { return (a + b - 1) / b; }

// A panel of queries reads all keys from its first to its last. So it ends where a query shares no key with
// the one before: nothing is spent on another sequence's keys, and the gaps in a cache are never read.
std::vector<size_t> panel_edges(const Attend& op, size_t height) {
  std::vector<size_t> edges{0};
  for (size_t row = 1; row < op.rows; ++row) {
    const KeyRange before = op.ranges[row - 1], range = op.ranges[row];
    if (row - edges.back() == height || range.begin >= before.end || range.end <= before.begin)
      edges.push_back(row);
  }
  edges.push_back(op.rows);
  return edges;
}

class CpuDevice final : public HostDevice {
 public:
  CpuDevice(const Kernels& kernels, Workers& workers, uint64_t hold_bytes)
      : name_(kernels.name),
        compute_(*kernels.compute),
        workers_(workers),
        desks_(workers.size()),
        room_(hold_bytes) {}

  std::string name() const override { return name_; }

  // A thread reads a band of weights and multiplies it while it is in its own cache.
  void run(const Multiply& op) override {
    struct Band {
      const Group& group;
      Box box;
      const float* x;
      const uint8_t* held;
    };
    const std::vector<const float*> inputs = pack(op);
    std::vector<Band> bands;
    size_t left = op.groups.size() * op.out;
    for (size_t g = 0; g < op.groups.size(); ++g) {
      const Group& group = op.groups[g];
      const uint8_t* const held = hold(group.matrix);
      const size_t highest = held ? kBandRows : band_height(*group.matrix);
      for (size_t n = 0; n < op.out; n += bands.back().box.rows) {
        bands.push_back({group, group.matrix->band(n, tapered(highest, left)), inputs[g], held});
        left -= bands.back().box.rows;
      }
    }
    workers_.for_each(bands.size(), [&](size_t index, size_t worker) {
      const auto& [group, box, x, held] = bands[index];
      const Matrix& matrix = *group.matrix;
      const uint8_t* const weights =
          held ? held + box.row * matrix.operand_pitch() : read(matrix, box, worker);
      compute_.multiply(
          {weights, matrix.operand_type(), matrix.packed_rows(), group.bias ? group.bias + box.row : nullptr,
           x, op.y + group.first_row * op.out + box.row, group.rows, op.in, box.rows, op.out},
          desks_[worker].floats.reserve<float>(kProductScratch));
    });
  }

  void run(const Attend& op) override {
    const std::vector<size_t> edges = panel_edges(op, compute_.panel_rows);
    const size_t panels = edges.size() - 1;
    workers_.for_each(panels * op.heads, [&](size_t index, size_t worker) {
      const size_t row = edges[index % panels], rows = edges[index % panels + 1] - row;
      float* const scratch =
          desks_[worker].floats.reserve<float>(attention_scratch(op.head_dim, op.value_dim));
      compute_.attend(op, index / panels, row, rows, scratch);
    });
  }

  void run(const Normalize& op) override { share(compute_.normalize, op, op.rows, op.width); }
  void run(const Activate& op) override { share(compute_.activate, op, op.count, 1); }
  void run(const Scale& op) override { share(compute_.scale, op, op.rows * op.width, 1); }
  void run(const Add& op) override { share(compute_.add, op, op.count, 1); }
  void run(const RoundInput& op) override { share(compute_.round_input, op, op.rows, op.width); }
  void run(const Rotate& op) override { share(compute_.rotate, op, op.rows, op.heads * op.head_dim); }
  void run(const Route& op) override { share(compute_.route, op, op.rows, op.experts); }
  void run(const Combine& op) override { share(compute_.combine, op, op.rows, op.top_k * op.width); }
  void run(const Copy& op) override { share(copy, op, op.rows, op.cols); }
  void run(const Gather& op) override { share(gather, op, op.rows, op.width); }

 private:
  // One thread's working memory.
  struct Desk {
    Scratch weights, floats;
  };

  static void copy(const Copy& op, size_t begin, size_t end) {
    if (op.cols == 1) {  // A call for each element would cost several times the move.
      for (size_t r = begin; r < end; ++r) op.to[r * op.to_pitch] = op.from[r * op.from_pitch];
      return;
    }
    for (size_t r = begin; r < end; ++r)
      std::copy_n(op.from + r * op.from_pitch, op.cols, op.to + r * op.to_pitch);
  }

  static void gather(const Gather& op, size_t begin, size_t end) {
    for (size_t r = begin; r < end; ++r)
      std::copy_n(op.x + op.indices[r] * op.width, op.width, op.y + r * op.width);
  }

  template <class Op>
  void share(void (*kernel)(const Op&, size_t, size_t), const Op& op, size_t count, size_t elements_each) {
    workers_.for_ranges(count, divide_up(kGrain, elements_each),
                        [&](size_t begin, size_t end) { kernel(op, begin, end); });
  }

  // Each band of a transposed matrix takes one read for every input, so its bands are higher.
  static size_t band_height(const Matrix& matrix) {
    return matrix.is_transposed() ? 4 * kBandRows : kBandRows;
  }

  // Bands get lower towards the end, so that all threads have work and finish together.
  size_t tapered(size_t highest, size_t rows_left) const {
    const size_t step = highest / 8;
    return std::clamp(rows_left / (2 * workers_.size()) / step * step, step, highest);
  }

  const uint8_t* read(const Matrix& matrix, const Box& band, size_t worker) {
    uint8_t* const weights = desks_[worker].weights.reserve(band.rows * matrix.operand_pitch());
    matrix.read_operand(band, weights);
    return weights;
  }

  // Returns each group's rows of x as its product takes them.
  std::vector<const float*> pack(const Multiply& op) {
    struct Panel {
      const float* x;
      size_t rows;
      float* to;
    };
    const auto padded = [&](const Group& group) {
      return group.rows > kFewRows ? divide_up(group.rows, compute_.lanes) * compute_.lanes : 0;
    };
    size_t total = 0;
    for (const Group& group : op.groups) total += padded(group);
    float* next = panels_.reserve<float>(total * op.in);

    std::vector<const float*> inputs;
    std::vector<Panel> panels;
    for (const Group& group : op.groups) {
      const float* const x = op.x + group.first_row * op.in;
      inputs.push_back(padded(group) > 0 ? next : x);
      for (size_t row = 0; row < padded(group); row += compute_.panel_rows) {
        panels.push_back(
            {x + row * op.in, std::min(compute_.panel_rows, group.rows - row), next + row * op.in});
      }
      next += padded(group) * op.in;
    }
    workers_.for_each(panels.size(), [&](size_t i, size_t) {
      compute_.pack(panels[i].x, panels[i].rows, op.in, panels[i].to);
    });
    return inputs;
  }

  // The whole matrix in memory, or null if it is to stream.
  const uint8_t* hold(const MatrixPtr& matrix) {
    if (!matrix->reused) return nullptr;
    if (const auto found = held_.find(matrix); found != held_.end())
      return found->second.reserve(matrix->operand_bytes());
    if (matrix->operand_bytes() > room_) return nullptr;
    Scratch memory;
    uint8_t* const weights = memory.reserve(matrix->operand_bytes());
    workers_.for_ranges(matrix->rows, band_height(*matrix), [&](size_t begin, size_t end) {
      matrix->read_operand(matrix->band(begin, end - begin), weights + begin * matrix->operand_pitch());
    });
    room_ -= matrix->operand_bytes();
    held_.emplace(matrix, std::move(memory));
    return weights;
  }

  const char* const name_;
  const Compute& compute_;
  Workers& workers_;
  std::vector<Desk> desks_;
  Scratch panels_;
  std::unordered_map<MatrixPtr, Scratch> held_;
  uint64_t room_;
};

}  // namespace

std::unique_ptr<Device> open_cpu_device(const Kernels& kernels, Workers& workers, uint64_t hold_bytes) {
  return kernels.compute ? std::make_unique<CpuDevice>(kernels, workers, hold_bytes)
                         : open_reference_device();
}

}  // namespace shardsmith

#include "lora/merged.h"

#include <atomic>
#include <cmath>
#include <stdexcept>

#include "cpu/compute.h"
#include "io/runs.h"
#include "io/scratch.h"

namespace shardsmith {
namespace {

// The most elements that a thread holds of the base, and of each factor. The first is a transposed tile.
constexpr uint64_t kBaseBlock = 1 << 20, kFactorBlock = 1 << 18;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("invalid job: ") + what);
}

uint64_t lines_within(uint64_t elements, uint64_t length) { return std::max<uint64_t>(1, elements / length); }

void add_low_rank_scalar(const LowRank& op) {
  for (size_t r = 0; r < op.rows; ++r) {
    for (size_t c = 0; c < op.cols; ++c) {
      float sum = 0;
      for (size_t k = 0; k < op.rank; ++k) sum = std::fma(op.b[r * op.rank + k], op.a[k * op.cols + c], sum);
      float& y = op.y[r * op.y_pitch + c];
      y = std::fma(op.scale, sum, y);
    }
  }
}

// Not Matrix's buffers: a Matrix that reads this file may have passed one of those as the destination.
struct Workspace {
  Scratch stored, staging, b, a;
  // What `a` holds. A thread's consecutive tiles mostly need the same block.
  uint64_t owner = 0, col = 0, cols = 0;
};
thread_local Workspace workspace;
std::atomic<uint64_t> instances{0};

class Merged final : public Derived {
 public:
  Merged(Merge merge, const Kernels& kernels)
      : Derived(merge.base.rows, merge.base.cols), merge_(std::move(merge)), kernels_(kernels) {}

  void validate(const std::vector<File>& files) const override {
    for (const Operand* operand : {&merge_.base, &merge_.b, &merge_.a}) {
      const auto& extents = operand->extents;
      validate_sources({0, 0, operand->rows, operand->cols}, operand->type, extents.data(), extents.size(),
                       files);
      for (const Extent& extent : extents) {
        // The two would share a thread's workspace.
        require(!dynamic_cast<const Merged*>(files[extent.file].derived.get()), "a merge is merged again");
      }
    }
  }

  bool lies_across() const override {
    return std::any_of(merge_.base.extents.begin(), merge_.base.extents.end(), is_transposed);
  }

  void read(FileTable& files, const Box& part, float* to, size_t pitch) const override {
    const uint64_t rank = merge_.a.rows, width = std::min(part.cols, lines_within(kFactorBlock, rank));
    const uint64_t height =
        std::min(lines_within(kBaseBlock, width), lines_within(kFactorBlock, merge_.b.cols));
    const auto add = kernels_.compute ? kernels_.compute->add_low_rank : add_low_rank_scalar;
    for (uint64_t col = 0; col < part.cols; col += width) {
      for (uint64_t row = 0; row < part.rows; row += height) {
        const Box block = part.intersect({part.row + row, part.col + col, height, width});
        float* const y = to + row * pitch + col;
        widen(files, merge_.base, block, y, pitch);
        add({b_of(files, block), a_of(files, block), y, block.rows, rank, block.cols, pitch, merge_.scale});
      }
    }
  }

 private:
  void widen(FileTable& files, const Operand& operand, const Box& box, float* to, size_t pitch) const {
    const size_t size = size_of(operand.type), bytes = box.area() * size;
    const bool is_wide = operand.type == DType::F32, in_place = is_wide && pitch == box.cols;
    uint8_t* const widened = reinterpret_cast<uint8_t*>(to);
    const View view{in_place ? widened : workspace.stored.reserve(bytes), box, size};
    for (const Extent& extent : operand.extents)
      gather(kernels_, files, extent, view, workspace.staging.reserve(bytes));
    if (in_place) return;
    const size_t to_pitch = pitch * sizeof(float);
    if (is_wide) return copy_rows(view.data, view.pitch(), widened, to_pitch, box.rows, view.pitch());
    for (size_t row = 0; row < box.rows; ++row) {
      kernels_.cast(view.data + row * view.pitch(), operand.type, widened + row * to_pitch, DType::F32,
                    box.cols);
    }
  }

  // Whole rows are read and thinned out here, since a strided extent takes a system call for each value.
  const float* b_of(FileTable& files, const Box& block) const {
    const uint64_t width = merge_.b.cols, rank = merge_.a.rows;
    float* const b = workspace.b.reserve<float>(block.rows * width);
    widen(files, merge_.b, {block.row, 0, block.rows, width}, b, width);
    for (size_t row = 0; width > rank && row < block.rows; ++row) {
      for (size_t k = 0; k < rank; ++k) b[row * rank + k] = b[row * width + merge_.first + k * merge_.step];
    }
    return b;
  }

  const float* a_of(FileTable& files, const Box& block) const {
    const Box box{0, block.col, merge_.a.rows, block.cols};
    float* const a = workspace.a.reserve<float>(box.area());
    if (workspace.owner == id_ && workspace.col == box.col && workspace.cols == box.cols) return a;
    workspace.owner = 0;  // The read may fail halfway.
    widen(files, merge_.a, box, a, box.cols);
    workspace.owner = id_;
    workspace.col = box.col;
    workspace.cols = box.cols;
    return a;
  }

  const Merge merge_;
  const Kernels& kernels_;
  const uint64_t id_ = ++instances;
};

}  // namespace

std::shared_ptr<const Derived> make_merged(Merge merge, size_t number, const Kernels& kernels) {
  const auto& [base, b, a, first, step, scale] = merge;
  require(b.rows == base.rows && a.cols == base.cols && std::isfinite(scale),
          "an update does not fit its base");
  require(a.rows > 0 && step > 0 && first < b.cols && a.rows - 1 <= (b.cols - 1 - first) / step,
          "the factors of an update differ in rank");
  for (const Operand* operand : {&base, &b, &a}) {
    require(operand->type != DType::Byte, "bytes are merged");
    for (const Extent& extent : operand->extents) require(extent.file < number, "a merge reads a later file");
  }
  return std::make_shared<Merged>(std::move(merge), kernels);
}

}  // namespace shardsmith

// A matrix that is computed from other files as it is read, such as packed weights times their scales.
// It stands in for a file that holds it dense, row-major and in FP32, so whatever reads files can read it.
#pragma once

#include <optional>
#include <stdexcept>

#include "io/job.h"
#include "quant/decode_rows.h"

namespace shardsmith {

class FileTable;

class Derived {
 public:
  Derived(uint64_t row_count, uint64_t col_count) : rows(row_count), cols(col_count) {}
  virtual ~Derived() = default;

  const uint64_t rows, cols;

  // Throws std::invalid_argument unless every read stays inside these files.
  virtual void validate(const std::vector<File>& files) const = 0;

  // Whether its rows lie across its files, so that low bands take many short reads.
  virtual bool lies_across() const = 0;

  // Fills `to`, whose rows are `pitch` floats apart. Any thread may call it. Throws Failure.
  virtual void read(FileTable& files, const Box& part, float* to, size_t pitch) const = 0;

  // Whether `read_ahead` makes up for lying across its files.
  virtual bool reads_ahead() const { return false; }
  // A hint that this thread will read `part`, and then go on down `rest`, which begins with it.
  virtual void read_ahead(FileTable&, const Box& /*part*/, const Box& /*rest*/) const {}

  // The form in which `read_packed` gives these columns, if it can.
  virtual std::optional<PackedRows> packed_rows(FileTable&, uint64_t /*col*/, uint64_t /*count*/) const {
    return {};
  }
  virtual void read_packed(FileTable&, const Box& /*part*/, uint8_t* /*to*/) const {
    throw std::logic_error("a derived matrix has no packed rows");
  }
};

}  // namespace shardsmith

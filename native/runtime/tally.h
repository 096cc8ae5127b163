// How far two sets of activations or logits lie apart. Columns may come in slices, as the output head gives
// them.
#pragma once

#include <cmath>
#include <vector>

#include "cpu/measures.h"

namespace shardsmith {

void merge(Difference& total, const Difference& part);

class Tally {
 public:
  explicit Tally(size_t row_count) : rows(row_count) {}

  const size_t rows;

  // Called before the first `add`, so that a tally takes no memory while it waits.
  void open() { rows_.resize(rows); }

  // The next columns of one row. Different rows may be added to at the same time.
  void add(const Measures& measures, size_t row, const float* a, const float* b, size_t count);

  // The fields of `TALLY_FIELDS` in src/addon/session.ts.
  std::vector<double> summary() const;

 private:
  struct Row {
    Difference difference{};
    Softmaxes softmaxes{-INFINITY, -INFINITY, 0, 0, 0};
    size_t cols = 0, top_a = 0, top_b = 0;
  };

  std::vector<Row> rows_;
};

}  // namespace shardsmith

// Experts that take only so many tokens. Slots are dealt out in turn, so this runs on the host.
#include <cfloat>
#include <cmath>
#include <numeric>

#include "runtime/session.h"

namespace shardsmith {
namespace {

// All first choices come before any second one. With priority, the rows that are surest of their first lead.
void drop_overflow(Routing& routing, const std::vector<float>& scores, size_t first_row, size_t rows,
                   size_t capacity, bool by_priority) {
  std::vector<size_t> order(rows), taken(routing.experts);
  std::iota(order.begin(), order.end(), first_row);
  const auto sureness = [&](size_t row) { return std::fmax(scores[row * routing.top_k], 0.0f); };
  if (by_priority)
    std::stable_sort(order.begin(), order.end(),
                     [&](size_t a, size_t b) { return sureness(a) > sureness(b); });
  for (size_t choice = 0; choice < routing.top_k; ++choice) {
    for (const size_t row : order) {
      const size_t pair = row * routing.top_k + choice;
      routing.dropped[pair] = ++taken[routing.choices[pair]] > capacity;
    }
  }
}

void normalize_rows(std::vector<float>& weights, size_t top_k) {
  for (auto row = weights.begin(); row != weights.end(); row += top_k) {
    const float total = std::max(std::accumulate(row, row + top_k, 0.0f), FLT_EPSILON);
    std::for_each(row, row + top_k, [&](float& weight) { weight /= total; });
  }
}

}  // namespace

void Session::limit(RoutingPtr routing, std::vector<uint32_t> runs, bool by_priority, bool renormalize,
                    bool after_dropping, float scale, std::optional<RoutingPtr> like) {
  size_t rows = 0;
  for (size_t i = 0; i < runs.size(); i += 2) rows += runs[i];
  require(runs.size() % 2 == 0 && rows == routing->rows, "the runs are not the routing's rows");
  require(!like || (*like)->weights->count == routing->weights->count,
          "a routing is to follow one of another shape");
  require(std::isfinite(scale), "a router's scale is not finite");
  record([=] {
    std::vector<float> weights(routing->weights->count);
    device_->download(weights.data(), routing->weights->data(), routing->weights->bytes());
    routing->dropped = like ? (*like)->dropped : std::vector<bool>();
    routing->dropped.resize(weights.size());
    for (size_t i = 0, row = 0; !like && i < runs.size(); row += runs[i], i += 2) {
      drop_overflow(*routing, weights, row, runs[i], runs[i + 1], by_priority);
    }
    if (renormalize && !after_dropping) normalize_rows(weights, routing->top_k);
    for (size_t pair = 0; pair < weights.size(); ++pair) weights[pair] *= routing->dropped[pair] ? 0 : 1;
    if (renormalize && after_dropping) normalize_rows(weights, routing->top_k);
    for (float& weight : weights) weight *= scale;
    device_->upload(routing->weights->data(), weights.data(), routing->weights->bytes());
  });
}

ReadoutPtr Session::count_dropped(RoutingPtr routing) {
  return record_readout([=] {
    return Readout{static_cast<double>(std::count(routing->dropped.begin(), routing->dropped.end(), true))};
  });
}

}  // namespace shardsmith

// The steps of a layer of experts: route, sort the rows by expert, multiply them as groups, and combine them.
#include <cmath>
#include <numeric>

#include "runtime/session.h"

namespace shardsmith {
namespace {

// A counting sort of the (row, choice) pairs by expert.
void sort_by_expert(Device& device, Routing& routing) {
  routing.loads.assign(routing.experts, 0);
  for (const uint32_t expert : routing.choices) {
    if (expert >= routing.experts) throw DeviceError("the router chose an expert that does not exist");
    ++routing.loads[expert];
  }
  std::vector<size_t> next(routing.experts);
  std::partial_sum(routing.loads.begin(), routing.loads.end() - 1, next.begin() + 1);
  std::vector<uint32_t> sources(routing.choices.size()), slots(routing.choices.size());
  for (size_t pair = 0; pair < slots.size(); ++pair) {
    slots[pair] = next[routing.choices[pair]]++;
    sources[slots[pair]] = pair / routing.top_k;
  }
  device.upload(routing.sources->data(), sources.data(), routing.sources->bytes());
  device.upload(routing.slots->data(), slots.data(), routing.slots->bytes());
}

bool can_choose(const ExpertGroups& groups, size_t experts, size_t top_k) {
  const size_t size = experts / groups.count;
  return experts % groups.count == 0 && groups.open <= groups.count && top_k <= groups.open * size &&
         groups.rated_by > 0 && groups.rated_by <= size;
}

}  // namespace

RoutingPtr Session::route(BufferPtr logits, size_t experts, size_t top_k, bool renormalize,
                          std::optional<RoutingPtr> like, std::optional<bool> sigmoid,
                          std::optional<BufferPtr> bias, std::optional<size_t> groups,
                          std::optional<size_t> open_groups, std::optional<size_t> rated_by,
                          std::optional<float> scale) {
  const size_t rows = rows_of(*logits, experts), pairs = product(rows, top_k);
  require(top_k <= experts && pairs <= UINT32_MAX, "too many experts are chosen");
  require(!like || ((*like)->rows == rows && (*like)->experts == experts && (*like)->top_k == top_k),
          "a routing is to follow one of another shape");
  require(!bias || (*bias)->count == experts, "a bias does not fit its router");
  require(std::isfinite(scale.value_or(1)), "a router's scale is not finite");
  const ExpertGroups grouping =
      groups > 1u ? ExpertGroups{*groups, open_groups.value_or(0), rated_by.value_or(0)} : ExpertGroups{};
  require(can_choose(grouping, experts, top_k), "the groups do not fit the experts");
  const bool plain = !sigmoid.value_or(false) && !bias && grouping.count == 1;
  const BufferPtr choices = buffer(pairs), work = plain ? nullptr : buffer(2 * logits->count);
  const auto routing =
      std::make_shared<Routing>(Routing{rows, experts, top_k, buffer(pairs), buffer(pairs), buffer(pairs)});
  record([=] {
    if (like) device_->upload(choices->data(), (*like)->choices.data(), choices->bytes());
    device_->run(Route{logits->data(), choices->data<uint32_t>(), routing->weights->data(), rows, experts,
                       top_k, renormalize, like.has_value(), scale.value_or(1), sigmoid.value_or(false),
                       data_or_null(bias), grouping, work ? work->data() : nullptr});
    routing->choices.resize(pairs);
    device_->download(routing->choices.data(), choices->data(), choices->bytes());
    sort_by_expert(*device_, *routing);
  });
  return routing;
}

BufferPtr Session::dispatch(BufferPtr x, RoutingPtr routing) {
  const size_t width = rows_of(*x, routing->rows), pairs = routing->sources->count;
  const BufferPtr y = buffer(product(pairs, width));
  record(
      [=] { device_->run(Gather{x->data(), routing->sources->data<uint32_t>(), y->data(), pairs, width}); });
  return y;
}

BufferPtr Session::grouped_linear(BufferPtr x, RoutingPtr routing, std::vector<MatrixPtr> weights,
                                  std::vector<BufferPtr> biases) {
  require(weights.size() == routing->experts && (biases.empty() || biases.size() == weights.size()),
          "an expert is missing");
  const size_t in = weights[0]->cols, out = weights[0]->rows, pairs = routing->sources->count;
  require(rows_of(*x, in) == pairs, "the rows were not dispatched by this routing");
  uint64_t bytes = 0;
  for (size_t e = 0; e < weights.size(); ++e) {
    require(weights[e]->cols == in && weights[e]->rows == out && (biases.empty() || biases[e]->count == out),
            "experts differ in shape");
    bytes += weights[e]->bytes();
  }
  const BufferPtr y = buffer(product(pairs, out));
  const auto work = [=] {
    Multiply op{x->data(), y->data(), in, out, {}};
    for (size_t e = 0, row = 0; e < weights.size(); row += routing->loads[e++]) {
      if (routing->loads[e] == 0) continue;
      op.groups.push_back({row, routing->loads[e], weights[e], biases.empty() ? nullptr : biases[e]->data()});
    }
    device_->run(op);
  };
  record(work, bytes);
  return y;
}

BufferPtr Session::combine(BufferPtr x, RoutingPtr routing) {
  const size_t width = rows_of(*x, routing->slots->count);
  const BufferPtr y = buffer(routing->rows * width);
  record([=] {
    device_->run(Combine{x->data(), routing->slots->data<uint32_t>(), routing->weights->data(), y->data(),
                         routing->rows, routing->top_k, width});
  });
  return y;
}

}  // namespace shardsmith

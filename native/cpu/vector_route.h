// The router: scores, the choice of experts, and their weights.
#pragma once

#include "cpu/compute.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {

// Keeps the best so far in order. Few ranks displace one, so it is about one comparison for each expert.
inline void choose(const float* ranks, size_t experts, size_t top_k, uint32_t* choices) {
  for (size_t expert = 0; expert < experts; ++expert) {
    size_t place = fewer(expert, top_k);
    for (; place > 0 && ranks[expert] > ranks[choices[place - 1]]; --place) {
      if (place < top_k) choices[place] = choices[place - 1];
    }
    if (place < top_k) choices[place] = expert;
  }
}

// The softmax of `values` among `rivals`, times `scale`. The output may be the input.
inline void softmax(const float* rivals, size_t rival_count, const float* values, size_t count, float scale,
                    float* y) {
  const float peak = peak_of(rivals, rival_count);
  Floats sums{};
  for_spans(0, rival_count, [&](Span span) { sums += exp(span.get(rivals, -kInfinity) - peak); });
  const float total = sum_of(sums);
  for_spans(0, count, [&](Span span) { span.set(y, exp(span.get(values) - peak) / total * scale); });
}

inline bool precedes(const float* values, size_t a, size_t b) {
  return values[a] > values[b] || (values[a] == values[b] && a < b);
}

// The index that comes after `last` from the highest value down. `count` stands for the start.
inline size_t next_best(const float* values, size_t count, size_t last) {
  size_t best = count;
  for (size_t i = 0; i < count; ++i) {
    if ((last == count || precedes(values, last, i)) && (best == count || values[i] > values[best])) best = i;
  }
  return best;
}

// Gives the experts of all but the open groups a rank of minus infinity.
inline void close_groups(const ExpertGroups& groups, size_t size, float* ranks, float* ratings) {
  for (size_t group = 0; group < groups.count; ++group) {
    const float* const members = ranks + group * size;
    ratings[group] = 0;
    for (size_t i = 0, member = size; i < groups.rated_by; ++i) {
      member = next_best(members, size, member);
      ratings[group] += members[member];
    }
  }
  size_t last_open = groups.count;
  for (size_t i = 0; i < groups.open; ++i) last_open = next_best(ratings, groups.count, last_open);
  for (size_t group = 0; group < groups.count; ++group) {
    if (!precedes(ratings, last_open, group)) continue;
    for_spans(group * size, (group + 1) * size, [&](Span span) { span.set(ranks, splat(-kInfinity)); });
  }
}

inline void score(const Route& op, const float* logits, const float* values, size_t count, float* scores) {
  if (!op.sigmoid) return softmax(logits, op.experts, values, count, 1, scores);
  for_spans(0, count, [&](Span span) { span.set(scores, sigmoid(span.get(values))); });
}

// A NaN gets the lowest finite rank, which is still above a closed group's.
inline const float* rank(const Route& op, const float* logits, float* ranks) {
  score(op, logits, logits, op.experts, ranks);
  for_spans(0, op.experts, [&](Span span) {
    span.set(ranks,
             larger(splat(-__FLT_MAX__), op.bias ? span.get(ranks) + span.get(op.bias) : span.get(ranks)));
  });
  if (op.groups.count > 1) close_groups(op.groups, op.experts / op.groups.count, ranks, ranks + op.experts);
  return ranks;
}

// Turns the chosen logits into weights.
inline void weigh(const Route& op, const float* logits, float* weights) {
  if (!op.work && op.renormalize) return softmax(weights, op.top_k, weights, op.top_k, op.scale, weights);
  score(op, logits, weights, op.top_k, weights);
  Floats sums{};
  for_spans(0, op.top_k, [&](Span span) { sums += span.get(weights); });
  const float total = op.renormalize ? sum_of(sums) + kScoreSumEpsilon : 1;
  for_spans(0, op.top_k, [&](Span span) { span.set(weights, span.get(weights) / total * op.scale); });
}

inline void route(const Route& op, size_t begin, size_t end) {
  for (size_t row = begin; row < end; ++row) {
    const float* const logits = op.logits + row * op.experts;
    uint32_t* const choices = op.choices + row * op.top_k;
    float* const weights = op.weights + row * op.top_k;
    if (!op.given) {
      choose(op.work ? rank(op, logits, op.work + 2 * row * op.experts) : logits, op.experts, op.top_k,
             choices);
    }
    for (size_t j = 0; j < op.top_k; ++j) weights[j] = logits[choices[j]];
    weigh(op, logits, weights);
  }
}

}  // namespace shardsmith::ISA

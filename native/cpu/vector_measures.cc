// The vector kernels that compare. CMake compiles this file once for each instruction set.
#include "cpu/measures.h"
#include "cpu/vector_math.h"

namespace shardsmith::ISA {
namespace {

Difference difference(const float* a, const float* b, size_t count) {
  Floats squared_errors{}, squared_sizes{}, errors{}, sizes{};
  for_spans(0, count, [&](Span span) {
    const Floats size = magnitude(span.get(a)), error = magnitude(span.get(a) - span.get(b));
    squared_errors += error * error;
    squared_sizes += size * size;
    errors = larger(errors, error);
    sizes = larger(sizes, size);
  });
  return {sum_of(squared_errors), sum_of(squared_sizes), largest_of(errors), largest_of(sizes)};
}

Softmaxes softmaxes(const float* a, const float* b, size_t count) {
  const float peak_a = peak_of(a, count), peak_b = peak_of(b, count);
  Floats sums_a{}, sums_b{}, crosses{};
  for_spans(0, count, [&](Span span) {
    const Floats shares = exp(span.get(a, -kInfinity) - peak_a);
    sums_a += shares;
    sums_b += exp(span.get(b, -kInfinity) - peak_b);
    crosses += shares * (span.get(a) - span.get(b));
  });
  return {peak_a, peak_b, sum_of(sums_a), sum_of(sums_b), sum_of(crosses)};
}

// The power of two that `rounding.unit` is a fraction of.
Floats binade(Floats values, Rounding rounding) {
  return larger(splat(rounding.smallest_normal), (Floats)((Words)values & kInfinityBits));
}

size_t count_apart(const float* a, const float* b, size_t count, Rounding of_a, Rounding of_b, Slack slack) {
  // Scaled up, because the reach around zero is subnormal, and arithmetic on those is slow.
  constexpr float kScale = 0x1p24f;
  const float unit_a = of_a.unit * kScale, unit_b = of_b.unit * kScale;
  Ints counts{};
  for_spans(0, count, [&](Span span) {
    const Floats x = span.get(a), y = span.get(b), error = magnitude(x - y);
    const Floats reach = unit_a * binade(x, of_a) + unit_b * binade(y, of_b);
    const Floats size = larger(magnitude(x), magnitude(y));
    const Floats excess =
        slack.reach ? error - (slack.relative * size + (span.get(slack.reach) + slack.absolute)) : error;
    counts -= ~((excess * kScale <= reach) & (error < kInfinity));
  });
  size_t apart = 0;
  for (size_t lane = 0; lane < kLanes; ++lane) apart += counts[lane];
  return apart;
}

}  // namespace

extern const Measures measures;
const Measures measures{difference, softmaxes, count_apart};

}  // namespace shardsmith::ISA

// The vector decoders. CMake compiles this file once for each instruction set.
// No product here is followed by a sum that rounds, so fusing the two cannot change a bit.
#include "quant/decode_vector.h"

namespace shardsmith::ISA {
namespace {

template <CodeType Type>
Floats half_gaps(Floats codes) {
  if (is_integer(Type)) return splat(0.5f);
  constexpr bool kE4m3 = Type == CodeType::E4m3;
  const Floats binades = larger(splat(kE4m3 ? 0x1p-6f : 1), (Floats)((Words)codes & kInfinityBits));
  return select(codes == codes, binades * (kE4m3 ? 0x1p-4f : 0x1p-2f), codes);
}

template <CodeType Type, bool Reach>
void decode_blocks(const CodeRun run, float* to) {
  for_block_spans<Type>(run, [=](Span span, Floats scale, Floats zero) {
    const Floats codes = codes_of<Type>(span, run.codes);
    Span{span.at - run.first, span.count}.set(to, (Reach ? half_gaps<Type>(codes) : codes - zero) * scale);
  });
}

template <bool Reach>
void decode_blocks(const CodeRun& run, float* to) {
  with_code_type(run.type, [&](auto tag) { decode_blocks<decltype(tag)::kType, Reach>(run, to); });
}

// The bare codes first, and then each one's own zero and scale.
template <bool Reach>
void decode_groups(const CodeRun run, float* to) {
  const float one = 1;
  decode_blocks<Reach>({run.type, run.codes, run.first, run.count, &one, nullptr, run.count, run.count}, to);
  for_spans(0, run.count, [=](Span span) {
    Words groups{};
    std::memcpy(&groups, run.groups + span.at, span.count * sizeof(uint32_t));
    const Floats zeros = run.zeros && !Reach ? look_up(run.zeros, run.group_count, groups) : Floats{};
    span.set(to, (span.get(to) - zeros) * look_up(run.scales, run.group_count, groups));
  });
}

template <bool Reach>
void decode(const CodeRun& run, float* to) {
  run.groups ? decode_groups<Reach>(run, to) : decode_blocks<Reach>(run, to);
  if (const float* const columns = run.columns) {
    for_spans(0, run.count, [=](Span span) { span.set(to, span.get(to) * span.get(columns)); });
  }
  if (Reach) for_spans(0, run.count, [=](Span span) { span.set(to, magnitude(span.get(to))); });
}

void split_pairs(const uint8_t* from, size_t count, uint8_t* low, uint8_t* high) {
  using Pairs = uint16_t __attribute__((vector_size(4 * kLanes)));
  using Joined = uint8_t __attribute__((vector_size(2 * kLanes)));
  const auto join = [](Pairs x) { return __builtin_convertvector((x & 0xf) | (x >> 4 & 0xf0), Joined); };
  size_t at = 0;
  for (; at + sizeof(Pairs) <= count; at += sizeof(Pairs)) {
    const Pairs pairs = load<Pairs>(from + at);
    store(low + at / 2, join(pairs));
    store(high + at / 2, join(pairs >> 4));
  }
  scalar::decoders.split_pairs(from + at, count - at, low + at / 2, high + at / 2);
}

// Swaps the off-diagonal squares of side `Side`, whose low one `mask` selects.
template <size_t Side, class Word>
inline void swap_squares(Word (&words)[8], uint32_t mask) {
#pragma GCC unroll 8
  for (size_t i = 0; i < 8; ++i) {
    if (i & Side) continue;
    const Word change = (words[i] >> 4 * Side ^ words[i + Side]) & mask;
    words[i] ^= change << 4 * Side;
    words[i + Side] ^= change;
  }
}

template <class Word>
inline void transpose_eight(const uint32_t* from, size_t pitch, uint32_t* to) {
  Word words[8];
  for (size_t i = 0; i < 8; ++i) words[i] = load<Word>(from + i * pitch);
  swap_squares<4>(words, 0x0000ffff);
  swap_squares<2>(words, 0x00ff00ff);
  swap_squares<1>(words, 0x0f0f0f0f);
  for (size_t i = 0; i < 8; ++i) store(to + i * pitch, words[i]);
}

void transpose_nibbles(const uint32_t* from, size_t count, uint32_t* to) {
  size_t n = 0;
  for (; n + kLanes <= count; n += kLanes) transpose_eight<Words>(from + n, count, to + n);
  for (; n < count; ++n) transpose_eight<uint32_t>(from + n, count, to + n);
}

}  // namespace

extern const Decoders decoders;
const Decoders decoders{decode<false>, decode<true>, split_pairs, transpose_nibbles};

}  // namespace shardsmith::ISA

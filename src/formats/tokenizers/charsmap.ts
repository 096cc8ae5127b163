// SentencePiece's precompiled character map: a uint32 size, a double-array trie of that many bytes over the UTF-8 of
// what is replaced, and then the replacements, each ended by a zero.

/** Replaces the longest match at each place. Undefined if the map is cut short. */
export function charsmapNormalizer(charsmap: Uint8Array): ((text: string) => string) | undefined {
  const blob = Buffer.from(charsmap.buffer, charsmap.byteOffset, charsmap.length);
  const trieSize = blob.length > 4 ? blob.readUInt32LE() : 0;
  if (trieSize === 0 || trieSize % 4 !== 0 || 4 + trieSize >= blob.length || blob.at(-1) !== 0)
    return undefined;
  const trie = Uint32Array.from({ length: trieSize / 4 }, (_, i) => blob.readUInt32LE(4 + 4 * i));
  const replacements = blob.subarray(4 + trieSize);

  return (text) => {
    const bytes = Buffer.from(text);
    const parts: Uint8Array[] = [];
    let copied = 0;
    for (let at = 0; at < bytes.length; ) {
      const match = longestMatch(trie, bytes, at);
      if (match) {
        const replacement = replacements.subarray(match.value, replacements.indexOf(0, match.value));
        parts.push(bytes.subarray(copied, at), replacement);
        copied = match.end;
      }
      at = match?.end ?? at + 1;
    }
    return Buffer.concat([...parts, bytes.subarray(copied)]).toString();
  };
}

// A unit: the label in bits 0-7, "a key ends here" in bit 8, and from bit 10 the offset of its children, which bit 9
// scales by 256. A leaf has bit 31 set, and its value below that.
const LABEL = 0x800000ff;
const HAS_LEAF = 0x100;
const VALUE = 0x7fffffff;
const offsetOf = (unit: number): number => (unit >>> 10) << ((unit & 0x200) >>> 6);

function longestMatch(
  trie: Uint32Array,
  bytes: Uint8Array,
  start: number,
): { end: number; value: number } | undefined {
  let match: { end: number; value: number } | undefined;
  let children = offsetOf(trie[0] ?? 0);
  for (let at = start; at < bytes.length; at++) {
    const byte = bytes[at] ?? 0;
    const unit = trie[children ^ byte];
    if (unit === undefined || byte === 0 || (unit & LABEL) !== byte) break;
    children ^= byte ^ offsetOf(unit);
    if (unit & HAS_LEAF) match = { end: at + 1, value: (trie[children] ?? 0) & VALUE };
  }
  return match;
}

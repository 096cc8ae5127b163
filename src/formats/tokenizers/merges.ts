// Finds the merges that a ranked vocabulary implies.
import type { Merge } from "./description.js";

/**
 * SentencePiece and tiktoken list no merges: they join the neighbours that make the best token. So every way to cut a
 * token into two others is a merge. `ranks` has the best token lowest. Of equal pairs they take the leftmost, whose
 * left part then grows, so a longer left part comes first.
 */
export function impliedMerges(ranks: ReadonlyMap<string, number>): Merge[] {
  // Most cuts give no token. Hashes tell that several times faster than making the two strings does.
  const isTokenHash = new Uint8Array(1 << HASH_BITS);
  for (const token of ranks.keys()) isTokenHash[hashOf(token, 0, token.length)] = 1;
  const found: { merge: Merge; rank: number }[] = [];
  for (const [token, rank] of ranks) {
    for (let cut = token.length - 1; cut > 0; cut--) {
      if (!isTokenHash[hashOf(token, 0, cut)] || !isTokenHash[hashOf(token, cut, token.length)]) continue;
      const [left, right] = [token.slice(0, cut), token.slice(cut)];
      if (ranks.has(left) && ranks.has(right)) found.push({ merge: [left, right], rank });
    }
  }
  return found
    .sort((a, b) => a.rank - b.rank || b.merge[0].length - a.merge[0].length)
    .map(({ merge }) => merge);
}

const HASH_BITS = 22;

/** FNV-1a */
function hashOf(text: string, start: number, end: number): number {
  let hash = 0x811c9dc5;
  for (let i = start; i < end; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash & ((1 << HASH_BITS) - 1);
}

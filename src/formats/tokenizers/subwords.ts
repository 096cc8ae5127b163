// BPE as subword-nmt and fastBPE apply it: within a word, whose last character carries `</w>`.
import { cached } from "../../base/collections.js";

/** `merges` has a pair on each line, the first to be merged first. */
export function subwordSplitter(merges: string): (word: string) => readonly string[] {
  const ranks = new Map(
    merges.split("\n").map((line, rank) => [line.trim().split(" ").slice(0, 2).join(" "), rank]),
  );
  const known = new Map<string, readonly string[]>();
  return (word) => cached(known, word, () => merged([...word], ranks));
}

function merged(letters: readonly string[], ranks: ReadonlyMap<string, number>): string[] {
  const pieces = letters.map((letter, i) => (i === letters.length - 1 ? `${letter}</w>` : letter));
  const rankAt = (i: number): number => ranks.get(`${pieces[i]} ${pieces[i + 1]}`) ?? Infinity;
  for (;;) {
    const best = pieces.slice(1).reduce((least, _, i) => Math.min(least, rankAt(i)), Infinity);
    if (best === Infinity) return pieces;
    for (let i = 0; i + 1 < pieces.length; i++)
      if (rankAt(i) === best) pieces.splice(i, 2, `${pieces[i]}${pieces[i + 1]}`);
  }
}

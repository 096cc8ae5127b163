// Corpus BLEU with sacrebleu's defaults: one reference, case kept, the 13a tokenizer and exponential smoothing.
import { range, sum } from "../base/collections.js";

const ORDERS = [1, 2, 3, 4];

/** What Python takes for white space. */
const SPACES = "\\t-\\r\\u001c- \\u0085\\u00a0\\u1680\\u2000-\\u200a\\u2028\\u2029\\u202f\\u205f\\u3000";
const [SPACE, TRAILING_SPACE] = [new RegExp(`[${SPACES}]+`), new RegExp(`(?<![${SPACES}])[${SPACES}]+$`)];

/** The rules of NIST's mteval-v13a, in their order. */
const REWRITES: readonly (readonly [RegExp, string])[] = [
  [/<skipped>/g, ""],
  [/-\n/g, ""],
  [/\n/g, " "],
  [/&quot;/g, '"'],
  [/&amp;/g, "&"],
  [/&lt;/g, "<"],
  [/&gt;/g, ">"],
  [/[{-~[-` -&(-+:-@/]/g, " $& "],
  // Full stops, commas and dashes stay within numbers.
  [/([^0-9])([.,])/gu, "$1 $2 "],
  [/([.,])([^0-9])/gu, " $1 $2"],
  [/([0-9])-/g, "$1 - "],
];

function wordsOf(line: string): string[] {
  const padded = ` ${line.replace(TRAILING_SPACE, "")} `;
  return REWRITES.reduce((text, [from, to]) => text.replace(from, to), padded)
    .split(SPACE)
    .filter(Boolean);
}

function ngramsOf(words: readonly string[], order: number): string[] {
  return range(Math.max(0, words.length - order + 1)).map((i) => words.slice(i, i + order).join(" "));
}

/** Each n-gram of the reference matches once. */
function countMatches(ngrams: readonly string[], reference: readonly string[]): number {
  const left = new Map<string, number>();
  for (const ngram of reference) left.set(ngram, (left.get(ngram) ?? 0) + 1);
  return ngrams.filter((ngram) => {
    const count = left.get(ngram) ?? 0;
    left.set(ngram, count - 1);
    return count > 0;
  }).length;
}

/** From 0 to 100. It is 0 if no text has four words. */
export function corpusBleu(texts: readonly string[], references: readonly string[]): number {
  const [written, expected] = [texts.map(wordsOf), references.map(wordsOf)];
  const counts = ORDERS.map((order) => {
    const ngrams = written.map((words) => ngramsOf(words, order));
    return {
      all: sum(ngrams.map(({ length }) => length)),
      matched: sum(ngrams.map((own, i) => countMatches(own, ngramsOf(expected[i] ?? [], order)))),
    };
  });
  if (counts[0]?.matched === 0 || counts.some(({ all }) => all === 0)) return 0;
  // An order without a match counts half of one, the next a quarter, and so on.
  const logs = counts.map(({ all, matched }, i) => {
    const misses = counts.slice(0, i + 1).filter((one) => one.matched === 0).length;
    return Math.log((matched || 2 ** -misses) / all);
  });
  const [length, wanted] = [written.flat().length, expected.flat().length];
  return 100 * Math.exp(Math.min(0, 1 - wanted / length) + sum(logs) / ORDERS.length);
}

// Words as the Moses tokenizer makes them, with dashes split and signs escaped, and the way back to a text.
// Moses also has a list of abbreviations for each language. Here only initials count as such.

type Rewrite = readonly [pattern: RegExp, replacement: string];

const rewritten = (text: string, rewrites: readonly Rewrite[]): string =>
  rewrites.reduce((now, [pattern, replacement]) => now.replace(pattern, replacement), text);

const PLAIN_PUNCTUATION: readonly Rewrite[] = [
  [/\s/g, " "],
  [/\p{C}/gu, ""],
  [/[„“”«»]|''/g, '"'],
  [/[`´‘‚’]/g, "'"],
  [/–/g, "-"],
  [/—/g, " - "],
  [/…/g, "..."],
];

const SIGNS: readonly Rewrite[] = [
  [/[^\p{L}\p{M}\p{N} .',-]/gu, " $& "],
  [/(?<=[\p{L}\p{M}\p{N}])-(?=[\p{L}\p{N}])/gu, " @-@ "],
  [/\.{2,}/g, " $& "],
  [/(?<!\p{N}),|,(?!\p{N})/gu, " , "],
];

/** English keeps an apostrophe with what follows it, French and Italian with what comes before, and others apart. */
function apostrophes(language: string): Rewrite[] {
  const loose: Rewrite = [/(?<!\p{L})'|'(?!\p{L})/gu, " ' "];
  if (language === "en")
    return [
      [/(?<![\p{L}])(?!(?<=\p{N})'s)'|'(?!\p{L})/gu, " ' "],
      [/(?<=[\p{L}\p{N}])'/gu, " '"],
    ];
  return language === "fr" || language === "it" ? [loose, [/(?<=\p{L})'/gu, "' "]] : [[/'/g, " ' "]];
}

const ENTITIES = new Map(
  Object.entries({
    "&": "amp",
    "|": "#124",
    "<": "lt",
    ">": "gt",
    "'": "apos",
    '"': "quot",
    "[": "#91",
    "]": "#93",
  }),
);
const ENTITY_SIGNS = new Map([...ENTITIES].map(([sign, name]) => [`&${name};`, sign]));

function keepsFullStop(stem: string, next: string | undefined): boolean {
  return (
    /^\.+$|^\p{Lu}$/u.test(stem) || (stem.includes(".") && /\p{L}/u.test(stem)) || /^\p{Ll}/u.test(next ?? "")
  );
}

export function mosesSplit(text: string, language: string): string[] {
  const words =
    rewritten(text, [...PLAIN_PUNCTUATION, ...SIGNS, ...apostrophes(language)]).match(/\S+/g) ?? [];
  return words
    .flatMap((word, i) => {
      const stem = word.slice(0, -1);
      return stem && word.endsWith(".") && !keepsFullStop(stem, words[i + 1]) ? [stem, "."] : [word];
    })
    .map((word) => word.replace(/[&|<>'"[\]]/g, (sign) => `&${ENTITIES.get(sign)};`));
}

export function mosesJoin(escaped: readonly string[], language: string): string {
  const words = escaped.map((word) =>
    word.replace(/&#?\w+;/g, (entity) => ENTITY_SIGNS.get(entity) ?? entity),
  );
  const openQuotes = new Set<string>();
  let [text, gap] = ["", ""];
  for (const [i, word] of words.entries()) {
    const isQuote = /^["']$/.test(word);
    const isPossessive = language === "en" && word === "'" && !openQuotes.has(word) && /s$/.test(text);
    const opensQuote = isQuote && !isPossessive && !openQuotes.delete(word);
    if (opensQuote) openQuotes.add(word);
    const isSpaced = language === "fr" && /^[?!:;%]$/.test(word);
    const joinsLast =
      (/^[,.?!:;%}\])]+$/.test(word) && !isSpaced) ||
      (isQuote && !opensQuote) ||
      (language === "en" && /^'\p{L}/u.test(word));
    const elides =
      ["fr", "it"].includes(language) && /\p{L}'$/u.test(word) && /^\p{L}/u.test(words[i + 1] ?? "");
    text += word === "@-@" ? "-" : (joinsLast ? "" : gap) + word;
    gap = word === "@-@" || opensQuote || elides || /^[\p{Sc}([{¿¡]+$/u.test(word) ? "" : " ";
  }
  return text;
}

// Names come from files, so what a terminal or a viewer would obey in them is shown instead.

/** Controls, line separators, marks that reorder text, and halves of surrogate pairs. */
const OBEYED = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Cs}]/gu;
/** Prose has line breaks and tabs, and in right-to-left scripts marks that bear only on their neighbours. */
const IN_PROSE = /[\n\t\u061c\u200e\u200f]/;

const hex = (character: string, digits: number): string =>
  character.charCodeAt(0).toString(16).padStart(digits, "0");
const escaped = (character: string): string =>
  character <= "\xff" ? `\\x${hex(character, 2)}` : `\\u${hex(character, 4)}`;

/** One line, whatever it holds. To apply it twice changes nothing. */
export function printable(line: string): string {
  return line.replace(OBEYED, escaped);
}

/** For text whose line breaks are its own. */
export function printableProse(text: string): string {
  return text.replace(OBEYED, (character) => (IN_PROSE.test(character) ? character : escaped(character)));
}

/** `JSON.stringify` escapes only some of them. The value stays the same. */
export function printableJson(value: object): string {
  return JSON.stringify(value, null, 2).replace(OBEYED, (character) =>
    character === "\n" ? character : `\\u${hex(character, 4)}`,
  );
}

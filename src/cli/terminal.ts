/** Names come from files, so control characters in them are shown and not obeyed. */
export function printable(text: string): string {
  return text.replace(
    /[^\P{Cc}\n\t]/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, "0")}`,
  );
}

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return Boolean(stream.isTTY) && process.env.TERM !== "dumb";
}

function printLabelled(label: string, colour: number, message: string): void {
  const coloured = isTerminal(process.stderr) && !process.env.NO_COLOR;
  process.stderr.write(`${coloured ? `\x1b[1;${colour}m${label}\x1b[0m` : label} ${printable(message)}\n`);
}

const [RED, YELLOW] = [31, 33];

export const printError = (message: string): void => printLabelled("error:", RED, message);
export const printNotice = (message: string): void => printLabelled("notice:", YELLOW, message);

/** Pads every column but the last to its widest cell. */
export function table(rows: readonly (readonly string[])[], indent = ""): string[] {
  const widths = (rows[0] ?? []).map((_, i) =>
    rows.reduce((widest, row) => Math.max(widest, row[i]?.length ?? 0), 0),
  );
  return rows.map(
    (row) =>
      indent +
      row
        .map((cell, i) => cell.padEnd(widths[i] ?? 0))
        .join("  ")
        .trimEnd(),
  );
}

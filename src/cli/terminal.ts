import { printable, printableProse } from "../base/printable.js";

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return Boolean(stream.isTTY) && process.env.TERM !== "dumb";
}

function printLabelled(label: string, colour: number, message: string): void {
  const coloured = isTerminal(process.stderr) && !process.env.NO_COLOR;
  process.stderr.write(`${coloured ? `\x1b[1;${colour}m${label}\x1b[0m` : label} ${message}\n`);
}

const [RED, YELLOW] = [31, 33];

/** The line breaks in an error's message are its own. */
export const printError = (message: string): void => printLabelled("error:", RED, printableProse(message));
export const printNotice = (message: string): void => printLabelled("notice:", YELLOW, printable(message));

/** Pads every column but the last to its widest cell. */
export function table(cells: readonly (readonly string[])[], indent = ""): string[] {
  const rows = cells.map((row) => row.map(printable));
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

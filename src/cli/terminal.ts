import { printable, printableProse } from "../base/printable.js";

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return Boolean(stream.isTTY) && process.env.TERM !== "dumb";
}

function labelled(label: string, colour: number, message: string): string {
  const coloured = isTerminal(process.stderr) && !process.env.NO_COLOR;
  return `${coloured ? `\x1b[1;${colour}m${label}\x1b[0m` : label} ${message}\n`;
}

const [RED, YELLOW] = [31, 33];

/** The line breaks in an error's message are its own. */
export const errorLine = (message: string): string => labelled("error:", RED, printableProse(message));
export const noticeLine = (message: string): string => labelled("notice:", YELLOW, printable(message));

/** Takes a progress bar off the terminal. */
export const ERASE_LINE = "\r\x1b[K";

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

// What a job keeps beside its output: lines of a CRC and a JSON value. A line that a crash tore does not pass for a whole one.
import { createHash, randomBytes } from "node:crypto";
import { link, readFile, rename, rm } from "node:fs/promises";
import { crc32 } from "node:zlib";
import { systemCode } from "../../base/errors.js";
import { orAbsent } from "../../io/folder.js";
import { withFile } from "../../io/write.js";

/** Of all that lies in a work folder. Work of another version is not carried on. */
export const FORMAT_VERSION = 1;

const NOT_FINITE = "\u0000number";
const checkOf = (json: string): string => crc32(json).toString(16).padStart(8, "0");

export function digestOf(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex").slice(0, 24);
}

export function formatRecord(value: unknown): string {
  const json = JSON.stringify(value, (_, item) =>
    typeof item === "number" && !Number.isFinite(item) ? { [NOT_FINITE]: String(item) } : item,
  );
  return `${checkOf(json)} ${json}\n`;
}

/** The records before the first one that is not whole, and the bytes that they take. */
export function parseRecords(text: string): { values: unknown[]; size: number } {
  const lines = text.split("\n").slice(0, -1);
  const torn = lines.findIndex((line) => !line.startsWith(`${checkOf(line.slice(9))} `) || line.length <= 9);
  const whole = torn < 0 ? lines : lines.slice(0, torn);
  const revive = (_: string, item: Record<string, unknown> | null): unknown =>
    item?.[NOT_FINITE] ? Number(item[NOT_FINITE]) : item;
  return {
    values: whole.map((line) => JSON.parse(line.slice(9), line.includes("\\u0000") ? revive : undefined)),
    size: whole.reduce((size, line) => size + Buffer.byteLength(line) + 1, 0),
  };
}

export async function readRecord<T>(path: string): Promise<T | undefined> {
  return parseRecords((await orAbsent(readFile(path, "utf8"))) ?? "").values[0] as T | undefined;
}

/** The file appears whole. With `keepsFirst`, one that another worker wrote stays. */
export async function writeRecord(path: string, value: unknown, keepsFirst = false): Promise<void> {
  const draft = `${path}.${randomBytes(6).toString("hex")}.tmp`;
  await withFile(draft, "wx", async (handle) => {
    await handle.writeFile(formatRecord(value));
    await handle.sync();
  });
  if (!keepsFirst) return rename(draft, path);
  // Some file systems have no hard links.
  await link(draft, path).catch((error) =>
    systemCode(error) === "EEXIST" ? undefined : rename(draft, path),
  );
  await rm(draft, { force: true });
}

import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { type ConvertOptions, convert, type ErrorCode, ShardsmithError } from "../../src/index.js";
import { fresh, ROOT } from "./files.js";

export const MAIN = join(ROOT, "dist/cli/main.js");

export function cli(args: string[], env: NodeJS.ProcessEnv = {}, main = MAIN) {
  return spawnSync(process.execPath, [main, ...args], { encoding: "utf8", env: { ...process.env, ...env } });
}

/** Converts into a fresh folder. */
export async function converted(source: string, options: ConvertOptions) {
  const path = fresh();
  const result = await convert(source, path, options);
  return { ...result, path, said: result.notices.join("\n") };
}

/** Expects a refusal with this code that leaves nothing behind, and returns its message. */
export async function refused(code: ErrorCode, source: string, options: ConvertOptions = { to: "hf" }) {
  const path = fresh();
  const error = await convert(source, path, options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ShardsmithError);
  expect(error.code, error.message).toBe(code);
  expect(readdirSync(dirname(path))).toEqual([]);
  return error.message as string;
}

import { spawnSync } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, vi } from "vitest";
import { run } from "../../src/cli/program.js";
import { type ConvertOptions, convert, type ErrorCode, ShardsmithError } from "../../src/index.js";
import { fresh, ROOT, scratch } from "./files.js";

export const MAIN = join(ROOT, "dist/cli/main.js");

export function cli(args: string[], env: NodeJS.ProcessEnv = {}, main = MAIN) {
  return spawnSync(process.execPath, [main, ...args], { encoding: "utf8", env: { ...process.env, ...env } });
}

/** Runs a command with `--json` in this process, which saves starting one. Returns its status and its document. */
export async function statusAndJson(...args: string[]) {
  const [stdout, stderr] = [process.stdout, process.stderr].map((stream) =>
    vi.spyOn(stream, "write").mockReturnValue(true),
  );
  try {
    return [await run([...args, "--json"]), JSON.parse(stdout.mock.calls.join(""))];
  } finally {
    for (const spy of [stdout, stderr]) spy.mockRestore();
  }
}

/** A copy of the built package, with the installed packages that `keeps` accepts. Returns its folder and its command. */
export function packageCopy(keeps = (_name: string) => true) {
  const root = scratch();
  for (const name of ["dist", "mappings", "package.json"])
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  mkdirSync(join(root, "node_modules"));
  const packages = readdirSync(join(ROOT, "node_modules"))
    .filter(keeps)
    .map((name) => `node_modules/${name}`);
  for (const name of ["build", ...packages]) symlinkSync(join(ROOT, name), join(root, name));
  return { root, run: (...args: string[]) => cli([...args, "--json"], {}, join(root, "dist/cli/main.js")) };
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

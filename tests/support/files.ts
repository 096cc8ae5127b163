import { createHash } from "node:crypto";
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const fixture = (name: string) => join(ROOT, "fixtures", name);

/** A folder that is removed when the test ends. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), "shardsmith-"));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** A path that does not exist yet, alone in its folder. */
export const fresh = () => join(scratch(), "out");

export function copyOf(name: string) {
  const path = fresh();
  cpSync(fixture(name), path, { recursive: true });
  return path;
}

/** The hash of every file below a folder, by name. */
export function digest(folder: string) {
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" }).sort();
  const files = names.filter((name) => statSync(join(folder, name)).isFile());
  const hash = (name: string) =>
    createHash("sha1")
      .update(readFileSync(join(folder, name)))
      .digest("hex");
  return Object.fromEntries(files.map((name) => [name, hash(name)]));
}

/** Without the manifest, which also tells how the files were made. */
export function contentOf(folder: string) {
  const { "shardsmith_manifest.json": _, ...content } = digest(folder);
  return content;
}

/** Those of an output's hf/, without the file that has the folder's version. */
export function assetsOf(folder: string) {
  const { "shardsmith_format.json": _, ...assets } = digest(join(folder, "hf"));
  return assets;
}

export const readJson = (...path: string[]) => JSON.parse(readFileSync(join(...path), "utf8"));

/** Changes keys of a JSON file. Undefined removes one. */
export function editJson(path: string, changes: object) {
  writeFileSync(path, JSON.stringify({ ...readJson(path), ...changes }));
}

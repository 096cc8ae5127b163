// Files against the CRC-32s of a manifest, and zip members against their own.

import { realpath, stat } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { type ByteRange, crcsOf } from "../addon/transfer.js";
import { mapConcurrently, sum, unique } from "../base/collections.js";
import { withCommas } from "../base/digits.js";
import { present, ShardsmithError } from "../base/errors.js";
import { plural } from "../base/text.js";
import { type FileEntry, type Manifest, readManifest } from "../convert/manifest.js";
import { engineOptionsOf } from "../convert/options.js";
import { MANIFEST_FILE } from "../formats/assets.js";
import type { Checkpoint } from "../formats/format.js";
import type { LocalFile } from "../io/files.js";
import { DiskFolder, type Entry, type Folder } from "../io/folder.js";
import type { Location } from "../io/locate.js";
import type { VerifyOptions } from "./options.js";
import type { FileDifference, ManifestCheck } from "./result.js";

export interface Listed {
  readonly folder: Folder;
  readonly manifest: Manifest;
}

/** A rank's folder lies in an iteration's, and that in the output. */
const MOST_LEVELS_UP = 2;

/** A folder's own manifest, or else one above it that lists what the user named. */
export async function findManifest({ folder, file }: Location): Promise<Listed | undefined> {
  const own = await manifestOf(folder);
  const isOwn = file === undefined || file === MANIFEST_FILE || own?.files.some(({ name }) => name === file);
  if (own) return isOwn ? { folder, manifest: own } : undefined;
  if (folder.commit !== undefined) return undefined;

  for (const start of unique([folder.path, await realpath(folder.path)])) {
    for (let level = 0, top = dirname(start); level < MOST_LEVELS_UP; level++, top = dirname(top)) {
      const above = new DiskFolder(top, top);
      // Listing a folder of the user's may be slow or forbidden.
      if (!(await stat(join(top, MANIFEST_FILE)).catch(() => undefined))) continue;
      const [manifest, named] = [await manifestOf(above), relative(top, join(start, file ?? ""))];
      if (manifest?.files.some(({ name }) => `${name}/`.startsWith(`${named}/`)))
        return { folder: above, manifest };
    }
  }
  return undefined;
}

async function manifestOf(folder: Folder): Promise<Manifest | undefined> {
  try {
    return await readManifest(folder);
  } catch (error) {
    if (!(error instanceof ShardsmithError) || error.code !== "damaged-file") throw error;
    throw new ShardsmithError(
      error.code,
      `The manifest of ${folder.label} is damaged. Without it, the other checks can still be made:`,
      [error.message],
    );
  }
}

export async function checkManifest(
  { folder, manifest }: Listed,
  options: VerifyOptions,
): Promise<ManifestCheck> {
  const found = await entriesAround(folder, manifest.files);
  const sizeOf = (name: string): number | undefined => {
    const entry = found.get(name);
    return entry && !entry.isFolder ? entry.size : undefined;
  };
  const ranges = await mapConcurrently(
    manifest.files.filter(({ name, bytes }) => sizeOf(name) === bytes),
    async ({ name, bytes }) => ({ file: await folder.file(name), offset: 0, size: bytes }),
  );
  const crcs = new Map(
    (await crcsWithProgress(ranges, options)).map((crc, i) => [ranges[i]?.file.name, crc]),
  );
  const differences = manifest.files.flatMap(
    (entry) => differenceOf(entry, sizeOf(entry.name), crcs.get(entry.name)) ?? [],
  );
  const known = new Set([MANIFEST_FILE, ...manifest.files.flatMap(({ name }) => [name, ...foldersOf(name)])]);
  return {
    ok: differences.length === 0,
    version: manifest.version,
    files: manifest.files.length,
    bytes: sum(manifest.files.map(({ bytes }) => bytes)),
    differences,
    unlisted: [...found.values()]
      .filter(({ name }) => !known.has(name))
      .map(({ name, isFolder }) => (isFolder ? `${name}/` : name))
      .sort(),
  };
}

/** Those above a file, up to the top, which is "". */
function foldersOf(name: string): string[] {
  return name.split("/").map((_, i, parts) => parts.slice(0, i).join("/"));
}

/** Of the folders that lead to the files. Any other folder is one entry. */
async function entriesAround(folder: Folder, files: readonly FileEntry[]): Promise<Map<string, Entry>> {
  const folders = unique(["", ...files.flatMap(({ name }) => foldersOf(name))]);
  const entries = await mapConcurrently(folders, (name) => folder.list(name));
  return new Map(entries.flat().map((entry) => [entry.name, entry]));
}

const hex = (crc: number): string => crc.toString(16).padStart(8, "0");

function differenceOf(
  { name: file, bytes, crc32 }: FileEntry,
  size: number | undefined,
  crc: number | undefined,
): FileDifference | undefined {
  if (size === undefined) return { file, kind: "missing", detail: `${file} is missing.` };
  if (crc === undefined) {
    const detail = `${file} has ${plural(size, "byte")}, and was written with ${withCommas(bytes)}.`;
    return { file, kind: size < bytes ? "truncated" : "changed", detail };
  }
  const detail = `${file} has changed: its CRC-32 is ${hex(crc)}, and was ${hex(crc32)}.`;
  return crc === crc32 ? undefined : { file, kind: "changed", detail };
}

/** The members that hold the model's tensors, in the files that no manifest vouches for. */
export async function checkMembers(
  { parts }: Checkpoint,
  listed: Listed | undefined,
  options: VerifyOptions,
): Promise<{ members: number; problems: string[] }> {
  const vouched = new Set(listed?.manifest.files.map(({ name }) => join(listed.folder.path, name)));
  const inChunks = parts.flatMap(({ tensors }) =>
    tensors.flatMap(({ name, chunks }) =>
      chunks.flatMap(({ file, checksum }) =>
        checksum?.crc === undefined || vouched.has(file.path)
          ? []
          : { ...checksum, crc: checksum.crc, file, name },
      ),
    ),
  );
  // Views share a member.
  const members = [...new Map(inChunks.map((one) => [`${one.offset} ${one.file.path}`, one])).values()];
  const crcs = await crcsWithProgress(members, options);
  const problems = members.flatMap(({ file, name, crc }, i) =>
    crcs[i] === crc
      ? []
      : `${file.name} is damaged: the data of ${name} has the CRC-32 ${hex(present(crcs[i]))}, and was saved with ${hex(crc)}.`,
  );
  return { members: members.length, problems };
}

async function crcsWithProgress(
  ranges: readonly (ByteRange & { readonly file: LocalFile })[],
  options: VerifyOptions,
): Promise<number[]> {
  if (ranges.length === 0) return [];
  const bytesTotal = sum(ranges.map(({ size }) => size));
  const report = (bytesDone: number): void =>
    options.onProgress?.({ phase: "checksum", bytesDone, bytesTotal });
  report(0);
  return crcsOf(ranges, { ...engineOptionsOf(options), signal: options.signal, onBytesWritten: report });
}

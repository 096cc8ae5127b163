// What decides a job's bytes. Work is carried on only if none of it has changed.
import { readFile, stat } from "node:fs/promises";
import { basename, dirname } from "node:path";
import { mapConcurrently } from "../../base/collections.js";
import { formatJson } from "../../base/json.js";
import { packageVersion } from "../../base/package.js";
import type { Config } from "../../base/values.js";
import { isOnDisk } from "../../formats/assets.js";
import { orAbsent } from "../../io/folder.js";
import { maxShardSizeOf, type WriteOptions } from "../options.js";
import type { Plan } from "../plan.js";
import type { Source } from "../source.js";
import { digestOf, FORMAT_VERSION } from "./records.js";

export interface Identity {
  readonly format_version: number;
  readonly version: string;
  /** Digests. */
  readonly options: string;
  readonly inputs: string;
  readonly files: string;
}

/** The paths of all that a job reads. */
export function inputsOf({ checkpoint }: Source, { mapping, calibrate }: WriteOptions): string[] {
  return [
    ...checkpoint.folder.pathsUsed(),
    ...(checkpoint.otherInputs ?? []),
    ...[...checkpoint.assets.values()].filter(isOnDisk).map(({ path }) => path),
    ...[mapping ?? [], calibrate ?? []].flat(),
  ];
}

/** As the manifest has them: with their defaults, and with `true` in the place of a path. */
export function decidingOptions({ layout }: Plan, options: WriteOptions): Config {
  const { to, layerImpl, experts, parallelEmbedding, dtype, quantize, groupSize, exclude, calibrateTokens } =
    options;
  const { iteration, family, set, drop, replicas, mapping, assets, lora, calibrate, copyFiles } = options;
  const paths = Object.entries({ mapping, assets, lora, calibrate }).map(([key, path]) => [
    key,
    path && true,
  ]);
  const values = {
    ...{ to, ...layout, layerImpl, experts, parallelEmbedding, maxShardSize: maxShardSizeOf(options) },
    ...{ dtype, quantize, groupSize, exclude, calibrateTokens, iteration, family, set, drop, replicas },
    copyFiles,
    ...Object.fromEntries(paths),
  };
  const defaults: Record<string, unknown> = { layerImpl: "te", parallelEmbedding: false, replicas: "check" };
  return Object.fromEntries(
    Object.entries(values).filter(([key, value]) => value !== undefined && value !== defaults[key]),
  ) as Config;
}

export async function identityOf(source: Source, plan: Plan, options: WriteOptions): Promise<Identity> {
  return {
    format_version: FORMAT_VERSION,
    version: packageVersion(),
    options: digestOf(formatJson(decidingOptions(plan, options))),
    inputs: await stampInputs(source, inputsOf(source, options), options),
    files: digestOf(plan.output.files.map(({ name, size }) => `${name} ${size}`).join("\n")),
  };
}

/** It holds no folder's name and no device, since workers may mount the source in different places. */
export async function stampInputs(
  source: Source,
  inputs: readonly string[],
  options: WriteOptions,
): Promise<string> {
  const { folder } = source.checkpoint;
  const pinned = new Set(folder.commit ? folder.pathsUsed() : []);
  const local = inputs.filter((path) => !pinned.has(path));
  // Files are opened side by side, so their order varies. That of the calibration files counts.
  const stamps = (await mapConcurrently([...new Set(local)], stampOf)).sort();
  const order = [options.calibrate ?? []].flat().map((path) => basename(path));
  return digestOf(
    JSON.stringify([folder.commit, source.location.file, source.checkpoint.iteration, stamps, order]),
  );
}

const SMALL_BYTES = 1 << 20;

/** A small file is known by its content. A large one's `ctime` moves even when a tool puts its `mtime` back. */
async function stampOf(path: string): Promise<string> {
  const stats = await orAbsent(stat(path, { bigint: true }));
  if (!stats) return `${basename(dirname(path))}/${basename(path)}`; // It is streamed, and its folder is named by a commit.
  if (!stats.isFile()) return "";
  const content =
    stats.size <= SMALL_BYTES ? digestOf(await readFile(path)) : `${stats.mtimeNs} ${stats.ctimeNs}`;
  return `${basename(path)} ${stats.size} ${content}`;
}

/** What tells an earlier job from this one, for a notice. */
export function describeChange(earlier: Partial<Identity> | undefined, now: Identity): string {
  if (earlier && (earlier.format_version !== now.format_version || earlier.version !== now.version))
    return "The version of shardsmith";
  if (earlier && earlier.options !== now.options) return "An option";
  return "The source, the mapping or another input";
}

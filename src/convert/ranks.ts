// Which layers and experts a plan puts on which rank.
import { posix } from "node:path";
import { cached, sum } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { formatNamed } from "../formats/index.js";
import type { FileRef } from "../io/files.js";
import type { Slot } from "../layout/placement.js";
import { type StoredTensor, sizeOf } from "../layout/storage.js";
import { scopeOf } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { WriteOptions } from "./options.js";
import { type Plan, planConversion } from "./plan.js";
import type { Source } from "./source.js";

export interface RankContents extends Readonly<Tally> {
  /** Its file, or that file's folder where every rank's file has the same name. */
  readonly name: string;
}

export interface RankMap {
  readonly spec: ModelSpec;
  /** `loaded`: the files serve any layout, and these are the ranks of the one that was asked for. */
  readonly kind: "files" | "loaded";
  readonly ranks: readonly RankContents[];
}

export async function rankMapOf(source: Source, plan: Plan, options: WriteOptions): Promise<RankMap> {
  const to = formatNamed(options.to).loadedAs?.[options.to];
  // A layout that has no files of its own can still be loaded.
  const loaded =
    to &&
    (await planConversion(source, { ...options, to }, []).catch((error) =>
      error instanceof ShardsmithError ? undefined : Promise.reject(error),
    ));
  return {
    spec: plan.source.model.spec,
    kind: loaded ? "loaded" : "files",
    ranks: contentsOf(loaded ?? plan),
  };
}

interface Tally {
  bytes: number;
  readonly layers: Set<number>;
  readonly experts: Set<number>;
  /** Whether it has the embedding, and the final norm or the head. */
  isFirst: boolean;
  isLast: boolean;
}

function contentsOf({ output }: Plan): RankContents[] {
  const blank = (): Tally => ({
    bytes: 0,
    layers: new Set<number>(),
    experts: new Set<number>(),
    isFirst: false,
    isLast: false,
  });
  const byFile = new Map<string, Tally>();
  const add = ({ tensors }: Slot, stored: readonly StoredTensor<FileRef>[]): void => {
    // A stack of layers or experts that spans files has a chunk for each of its planes.
    const { chunks } = present(stored[0]);
    const [bytes, each] = [sum(stored.map(sizeOf)) / chunks.length, tensors.length / chunks.length];
    for (const [i, { file }] of chunks.entries()) {
      const rank = cached(byFile, file.name, blank);
      rank.bytes += bytes;
      for (const { role, layer, expert } of tensors.slice(Math.floor(i * each), Math.ceil((i + 1) * each))) {
        if (layer !== undefined) rank.layers.add(layer);
        if (scopeOf(role) === "expert") rank.experts.add(expert);
        rank.isFirst ||= role.endsWith("embedding") && layer === undefined && !rank.isLast;
        rank.isLast ||= role === "final_norm" || role === "head";
      }
    }
  };
  for (const { slot, stored } of output.tensors) add(slot, [stored]);
  for (const { slot, parts } of output.packed ?? []) add(slot, Object.values(parts));
  const areAlike = new Set([...byFile.keys()].map((name) => posix.basename(name))).size === 1;
  const labelOf = (name: string): string =>
    areAlike && name.includes("/") ? posix.basename(posix.dirname(name)) : name;
  return [...byFile]
    .map(([name, contents]) => ({ ...contents, name: labelOf(name) }))
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

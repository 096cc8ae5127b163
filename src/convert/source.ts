import { sum } from "../base/collections.js";
import { byteSize, FLOAT_TYPES, type FloatType } from "../base/dtype.js";
import { pauseForAbort, present, ShardsmithError, throwIfAborted } from "../base/errors.js";
import { globMatcher } from "../base/text.js";
import type { Config } from "../base/values.js";
import { type Assets, readGivenAssets } from "../formats/assets.js";
import type { Checkpoint, SourceFormat, Weight } from "../formats/format.js";
import { detectFormat, withLora } from "../formats/index.js";
import { withBuiltTokenizer } from "../formats/tokenizer.js";
import { type Access, type Location, locate } from "../io/locate.js";
import type { Layout } from "../layout/grid.js";
import { sizeOf } from "../layout/storage.js";
import { familyNamed } from "../mapping/family.js";
import { type Family, loadFamilies } from "../mapping/load.js";
import { allLayers } from "../model/spec.js";
import { checkCacheScales } from "../quant/cache-scales.js";
import { packedFilesOf, schemesOf } from "../quant/module.js";
import type { SourceOptions } from "./options.js";
import { announceTensors, holdScales } from "./streaming.js";

export interface Source {
  readonly location: Location;
  readonly checkpoint: Checkpoint;
  readonly families: readonly Family[];
  /** From `--assets`. */
  readonly given: Assets | undefined;
}

/** With a tokenizer.json, wherever one can be built. */
export async function openSource(
  source: string,
  options: SourceOptions & Access,
  notices: string[],
): Promise<Source> {
  const opened = await openAsStored(source, options, notices);
  await holdScales(opened.checkpoint);
  return {
    ...opened,
    checkpoint: await withBuiltTokenizer(opened.checkpoint, { assets: opened.given, notices }),
  };
}

/** Detects a source's format, reads its headers and accounts for its tensors. */
export async function openAsStored(
  source: string,
  options: SourceOptions & Access,
  notices: string[],
): Promise<Source> {
  throwIfAborted(options.signal);
  const families = await loadFamilies(options.mapping);
  const family = options.family === undefined ? undefined : familyNamed(families, options.family);
  const location = await locate(source, options, notices);
  // One repository is pinned once, whatever else the job takes from it.
  const find = async (name: string): Promise<Location> =>
    name === source ? location : locate(name, options, notices);
  const format = await detectFormat(location);
  if (options.iteration !== undefined && !format.hasIterations) {
    throw new ShardsmithError(
      "bad-option",
      `--iteration is for Megatron checkpoints, and ${location.folder.label} is not one.`,
    );
  }
  const assets = options.assets === undefined ? undefined : await readGivenAssets(await find(options.assets));
  const base = await format.open({
    location,
    families,
    family,
    assets,
    iteration: options.iteration,
    overrides: (options.set ?? {}) as Config,
    isDropped: globMatcher(options.drop ?? []),
    notices,
  });
  if (base.quantization) await checkCacheScales(base.quantization, allLayers(base.model.spec));
  const adapter = options.lora === undefined ? undefined : await find(options.lora);
  const checkpoint = adapter ? await withLora(base, adapter, globMatcher(options.drop ?? []), notices) : base;
  announceTensors(checkpoint);
  const { experts, second_expert } = checkpoint.model.spec;
  if (experts > 0 && second_expert !== "all") {
    notices.push(
      `${checkpoint.originOf("second_expert")} is ${second_expert}, which is random at inference too. shardsmith runs the second best expert, as "all" does.`,
    );
  }
  for (const glob of options.drop ?? []) {
    const matches = globMatcher([glob]);
    if (!checkpoint.leftOut.some(({ name }) => matches(name)))
      notices.push(`--drop ${glob} matches nothing.`);
  }
  await pauseForAbort(options.signal);
  return { location, checkpoint, families, given: assets };
}

/** Whether its FP32 values come from codes, and so say nothing of the type that the model computes in. */
export function isDecoded({ sources, widenedFrom }: Weight): boolean {
  return widenedFrom === undefined && packedFilesOf({ extents: sources }).length > 0;
}

/** The type that most of the weights have, quantized ones aside. */
export function mainDtype({ weights }: Checkpoint): FloatType {
  const floats = [...weights].filter(([, weight]) => !isDecoded(weight));
  const count = (dtype: FloatType): number =>
    sum(
      floats.map(([{ rows, cols }, weight]) =>
        (weight.widenedFrom ?? weight.dtype) === dtype ? rows * cols : 0,
      ),
    );
  const counts = FLOAT_TYPES.map(count);
  return present(FLOAT_TYPES[counts.indexOf(Math.max(...counts))]);
}

export interface CheckpointSummary {
  readonly format: SourceFormat;
  /** Null for a Megatron model that no family describes. */
  readonly family: string | null;
  readonly layout: Layout;
  /** The type that most of the weights have. */
  readonly dtype: FloatType;
  /** The scheme of its quantized weights, if it has any. */
  readonly quantization: string | null;
  readonly parameters: number;
  /** Of the weights, without replicas and padding. */
  readonly bytes: number;
  readonly iteration?: number | "release" | undefined;
}

export function summarize(checkpoint: Checkpoint): CheckpointSummary {
  const { format, family, layout, model, weights, iteration, quantization } = checkpoint;
  const floats = [...weights].filter(([, weight]) => !isDecoded(weight) && !weight.isAssumed);
  const packed = quantization?.modules.flatMap(({ parts }) => Object.values(parts)) ?? [];
  return {
    format,
    family: family?.name ?? null,
    layout,
    dtype: mainDtype(checkpoint),
    quantization: (quantization && schemesOf(quantization)) || null,
    parameters: model.parameterCount(),
    bytes:
      sum(
        floats.map(([{ rows, cols }, { dtype, widenedFrom }]) => byteSize(widenedFrom ?? dtype, rows * cols)),
      ) + sum(packed.map(sizeOf)),
    iteration,
  };
}

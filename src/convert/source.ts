import { pauseForAbort, ShardsmithError, throwIfAborted } from "../base/errors.js";
import { globMatcher } from "../base/text.js";
import type { Config } from "../base/values.js";
import { type Assets, readGivenAssets } from "../formats/assets.js";
import type { Checkpoint } from "../formats/format.js";
import { detectFormat, withLora } from "../formats/index.js";
import { withBuiltTokenizer } from "../formats/tokenizer.js";
import { type Access, type Location, locate } from "../io/locate.js";
import { familyNamed } from "../mapping/family.js";
import { type Family, loadFamilies } from "../mapping/load.js";
import { allLayers } from "../model/spec.js";
import { checkCacheScales } from "../quant/cache-scales.js";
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

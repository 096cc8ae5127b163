import { unique } from "../base/collections.js";
import { coded } from "../base/errors.js";
import { checkOptions } from "../base/rules.js";
import type { Checkpoint, LeftOut } from "../formats/format.js";
import { misfits, UnknownFamily } from "../formats/hf-config.js";
import { diagnose } from "../formats/index.js";
import { nearestFamily } from "../mapping/family.js";
import { loadFamilies } from "../mapping/load.js";
import type { ModelSpec } from "../model/spec.js";
import { INSPECT_RULES, type InspectOptions, SOURCE_RULES } from "./options.js";
import { openAsStored } from "./source.js";
import { type CheckpointSummary, summarize } from "./summary.js";

export interface TensorListing {
  readonly name: string;
  readonly dtype: string;
  readonly shape: readonly number[];
  /** The files that hold it, relative to the checkpoint. */
  readonly files: readonly string[];
}

export interface Inspection extends CheckpointSummary {
  readonly ok: true;
  /** The architecture, in terms that are the same for every format. More fields may be added. */
  readonly model: ModelSpec;
  /** For a model that no family describes: the nearest, and what that cannot hold. */
  readonly nearest?: { readonly family: string; readonly obstacles: readonly string[] } | undefined;
  /** What the model has and its framework lacks. */
  readonly deviations: readonly string[];
  readonly assets: readonly string[];
  readonly leftOut: readonly LeftOut[];
  readonly notices: readonly string[];
  readonly tensors?: readonly TensorListing[] | undefined;
}

/** Describes a checkpoint from its headers, and checks that it is complete. */
export function inspect(source: string, options: InspectOptions = {}): Promise<Inspection> {
  return coded(async () => {
    checkOptions({ SRC: source }, options, INSPECT_RULES);
    const notices: string[] = [];
    const { checkpoint, families: known } = await openAsStored(
      source,
      { ...options, stream: true },
      notices,
    ).catch(async (error) => {
      throw error instanceof UnknownFamily ? await diagnose(error) : error;
    });
    const nearest = checkpoint.family ? undefined : nearestFamily(known, checkpoint.model.spec);
    return {
      ok: true,
      ...summarize(checkpoint),
      model: checkpoint.model.spec,
      nearest: nearest && { family: nearest.name, obstacles: misfits(nearest, checkpoint) },
      deviations: checkpoint.deviations.map(({ detail }) => detail),
      assets: [...checkpoint.assets.keys()],
      leftOut: checkpoint.leftOut,
      notices,
      tensors: options.tensors ? listTensors(checkpoint) : undefined,
    };
  });
}

function listTensors({ parts }: Checkpoint): TensorListing[] {
  return parts.flatMap(({ tensors }) =>
    tensors.map(({ name, dtype, shape, chunks }) => ({
      name,
      dtype,
      shape,
      files: unique(chunks.map(({ file }) => file.name)),
    })),
  );
}

export interface FamilyListing {
  /** transformers' `model_type`, and the value for `family`. */
  readonly name: string;
  readonly architecture: string;
  readonly title: string;
}

/** The built-in model families, after the one in `mapping` if that is given. */
export function families(options: Pick<InspectOptions, "mapping"> = {}): Promise<FamilyListing[]> {
  return coded(async () => {
    checkOptions({}, options, { mapping: SOURCE_RULES.mapping });
    return (await loadFamilies(options.mapping)).map(({ name, architecture, title }) => ({
      name,
      architecture,
      title,
    }));
  });
}

// Finds a module's tensors on each rank, as Megatron's own model would when it loads them.
// This and adapter.ts repeat mappings/formats/megatron.yaml and ranks.ts on purpose: a mistake there must not be made here too.
import { posix } from "node:path";
import { cached, groupBy, range, unique } from "../../base/collections.js";
import { isFloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { Layout } from "../../layout/grid.js";
import { type Matrix, planesOf } from "../../layout/matrix.js";
import { reshape, type StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import { cannotRun } from "../../runtime/native-ops.js";

/** A rank's file and the tensors of each of its model chunks. All of a torch_dist checkpoint is one. */
export interface StoredFile {
  readonly name: string;
  readonly chunks: readonly (readonly StoredTensor[])[];
}

/** The tensors of one model chunk on one rank. */
export class StateDict {
  private readonly tensors: ReadonlyMap<string, StoredTensor>;
  private readonly planes = new Map<string, Matrix[] | undefined>();

  constructor(tensors: readonly StoredTensor[]) {
    this.tensors = new Map(tensors.map((tensor) => [tensor.name, tensor]));
  }

  /** Zero if the layers are a leading axis, and not part of the names. */
  numberedLayers(): number {
    const numbers = [...this.tensors.keys()].map(
      (name) => /^decoder\.layers\.(\d+)\.self_attention\./.exec(name)?.[1],
    );
    return unique(numbers.filter((number) => number !== undefined)).length;
  }

  /** Every vector (`axes` 1) or matrix (2) in a tensor, after viewing it under `shape` if that is given. */
  stack(name: string, axes: number, shape?: readonly number[]): Matrix[] | undefined {
    return cached(this.planes, name, () => {
      const stored = this.tensors.get(name);
      if (!stored) return undefined;
      const viewed = shape && shape.length > stored.shape.length ? reshape(stored, shape) : stored;
      if (!viewed || !isFloatType(viewed.dtype) || viewed.shape.length < axes)
        throw cannotRun(`${name} has an unexpected shape or type`);
      return planesOf(viewed, viewed.dtype, viewed.shape.length - axes);
    });
  }
}

/** What one rank holds of one layer. */
export class LayerState {
  constructor(
    private readonly dict: StateDict,
    /** What its names may start with. */
    private readonly prefixes: readonly string[],
    /** Where its tensors stack the layers: how many, and which this is. */
    private readonly stack?: { readonly count: number; readonly index: number },
  ) {}

  /** `plane` counts within the layer: it is the expert, where those are stacked. */
  find(name: string, axes: number, plane = 0, shape?: readonly number[]): Matrix | undefined {
    const { dict, prefixes, stack } = this;
    const planes = prefixes
      .map((prefix) => dict.stack(prefix + name, axes, stack ? undefined : shape))
      .find(Boolean);
    return planes?.[stack ? stack.index * (planes.length / stack.count) + plane : plane];
  }
}

/** The ranks that share one stretch of layers. */
export interface Group<State> {
  /** By TP rank. */
  readonly dense: readonly State[];
  /** By EP rank, then ETP rank. */
  readonly experts: readonly (readonly State[])[];
}

export interface Pipeline {
  readonly first: readonly StateDict[];
  readonly last: readonly StateDict[];
  readonly layers: readonly Group<LayerState>[];
}

/** Tokens pass through every pipeline rank's first chunk, then through every rank's second. */
export function pipelineOf(
  files: readonly StoredFile[],
  layout: Layout,
  { layers: layerCount, mtp_layers }: ModelSpec,
): Pipeline {
  const ranks = files.map((file) => ({
    ...rankOf(file.name, layout),
    dicts: file.chunks.map((chunk) => new StateDict(chunk)),
  }));
  const byStage = groupBy(ranks, ({ pp }) => pp);
  const stages = range(layout.vpp).flatMap((chunk) =>
    range(layout.pp).map((pp): Group<StateDict> => {
      const dictOf = (matches: (rank: Rank) => boolean): StateDict =>
        present(byStage.get(pp)?.find(matches)?.dicts[chunk]);
      return {
        dense: range(layout.tp).map((tp) => dictOf((rank) => rank.tp === tp)),
        experts: range(layout.ep).map((ep) =>
          range(layout.etp).map((etp) => dictOf((rank) => rank.ep === ep && rank.tp % layout.etp === etp)),
        ),
      };
    }),
  );
  const counts = stages.map(({ dense }) => present(dense[0]).numberedLayers());
  const isStacked = stages.length === 1 && counts[0] === 0;
  const layers = stages.flatMap((stage, i) =>
    range(isStacked ? layerCount : present(counts[i])).map((index) =>
      isStacked
        ? layerOf(stage, ["decoder.layers."], { count: layerCount, index })
        : layerOf(stage, [`decoder.layers.${index}.`]),
    ),
  );
  if (layers.length !== layerCount)
    throw cannotRun(`its ranks hold ${layers.length} of ${layerCount} layers`);
  const last = present(stages.at(-1));
  const ahead = range(mtp_layers).map((index) =>
    layerOf(
      last,
      ["", "mtp_model_layer.", "transformer_layer."].map((inner) => `mtp.layers.${index}.${inner}`),
    ),
  );
  return { first: present(stages[0]).dense, last: last.dense, layers: [...layers, ...ahead] };
}

function layerOf(
  { dense, experts }: Group<StateDict>,
  prefixes: readonly string[],
  stack?: LayerState["stack"],
): Group<LayerState> {
  const state = (dict: StateDict): LayerState => new LayerState(dict, prefixes, stack);
  return { dense: dense.map(state), experts: experts.map((shards) => shards.map(state)) };
}

interface Rank {
  readonly tp: number;
  readonly pp: number;
  readonly ep: number;
}

/** A folder is `mp_rank_TP[_PP][_EP]`, without the parts whose size is 1. */
function rankOf(file: string, layout: Layout): Rank {
  const [, digits = "0"] = /^mp_rank_([\d_]+)$/.exec(posix.basename(posix.dirname(file))) ?? [];
  const numbers = digits.split("_").map(Number);
  return {
    tp: numbers[0] ?? 0,
    pp: layout.pp > 1 ? (numbers[1] ?? 0) : 0,
    ep: layout.ep > 1 ? (numbers.at(-1) ?? 0) : 0,
  };
}

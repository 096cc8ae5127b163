// Finds a module's tensors on each rank, as TensorRT-LLM's own model would when it loads them.
// This and adapter.ts repeat mappings/formats/trtllm.yaml and ranks.ts on purpose: a mistake there must not be made here too.
import { cached, range } from "../../base/collections.js";
import { isFloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import { type Config, isConfig, isCount, isCountList } from "../../base/values.js";
import { type Matrix, planesOf } from "../../layout/matrix.js";
import type { StoredTensor } from "../../layout/storage.js";
import { cannotRun } from "../../runtime/native-ops.js";
import type { Module } from "../../runtime/ops.js";

export class RankFile {
  private readonly tensors: ReadonlyMap<string, StoredTensor>;
  private readonly planes = new Map<string, Matrix[] | undefined>();

  constructor(
    readonly rank: number,
    tensors: readonly StoredTensor[],
  ) {
    this.tensors = new Map(tensors.map((tensor) => [tensor.name, tensor]));
  }

  /** `expert` counts within the file, along the first of three axes. */
  find(name: string, expert = 0): Matrix | undefined {
    return cached(this.planes, name, () => {
      const stored = this.tensors.get(name);
      if (!stored) return undefined;
      if (!isFloatType(stored.dtype)) throw cannotRun(`${name} is ${stored.dtype}`);
      return planesOf(stored, stored.dtype, Math.max(0, stored.shape.length - 2));
    })?.[expert];
  }

  module(name: string, expert = 0): Module {
    const weight = this.find(`${name}.weight`, expert);
    if (!weight) throw cannotRun(`TensorRT-LLM would find no ${name}.weight in rank${this.rank}.safetensors`);
    return { weight, bias: this.find(`${name}.bias`) };
  }
}

/** One layer on one rank. */
export type LayerState = (name: string, expert?: number) => Module;

/** Each list of files or states is by TP rank. */
export interface Grid {
  readonly first: readonly RankFile[];
  readonly last: readonly RankFile[];
  readonly layers: readonly (readonly LayerState[])[];
  /** How many groups of experts the TP ranks form. */
  readonly ep: number;
}

export function gridOf(
  ranks: readonly (readonly StoredTensor[])[],
  config: Config,
  layerCount: number,
): Grid {
  const mapping = isConfig(config.mapping) ? config.mapping : {};
  const given = (key: string): number | undefined => (isCount(mapping[key]) ? mapping[key] : undefined);
  const [tp, pp] = [given("tp_size") ?? 1, given("pp_size") ?? 1];
  const stages = range(pp).map((stage) =>
    range(tp, stage * tp).map((rank) => new RankFile(rank, present(ranks[rank]))),
  );
  // As torch.tensor_split cuts them. Every file numbers its layers from 0.
  const counts = isCountList(mapping.pp_partition)
    ? mapping.pp_partition
    : range(pp).map((stage) => Math.ceil((layerCount - stage) / pp));
  const layers = stages.flatMap((files, stage) =>
    range(present(counts[stage])).map((local) =>
      files.map(
        (file): LayerState =>
          (name, expert) =>
            file.module(`transformer.layers.${local}.${name}`, expert),
      ),
    ),
  );
  const ep = given("moe_ep_size") ?? tp / (given("moe_tp_size") ?? tp);
  return { first: present(stages[0]), last: present(stages.at(-1)), layers, ep };
}

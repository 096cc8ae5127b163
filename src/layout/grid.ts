// Parallel layouts: which sizes divide a model, and which layers and experts each rank holds.
import { range, sum } from "../base/collections.js";
import { abridge } from "../base/text.js";
import type { ModelSpec } from "../model/spec.js";

export interface Layout {
  readonly tp: number;
  readonly pp: number;
  /** Chunks of layers on each pipeline rank. */
  readonly vpp: number;
  readonly ep: number;
  readonly etp: number;
  readonly firstStageLayers?: number | undefined;
  readonly lastStageLayers?: number | undefined;
}

export const UNSHARDED: Layout = { tp: 1, pp: 1, vpp: 1, ep: 1, etp: 1 };

/** The layers of each pipeline rank, all its chunks together. They need not be whole numbers. */
function layersPerRank(layers: number, { pp, firstStageLayers, lastStageLayers }: Layout): number[] {
  const fixed = [firstStageLayers, lastStageLayers].filter((count) => count !== undefined);
  const even = (layers - sum(fixed)) / Math.max(1, pp - fixed.length);
  return range(pp).map((p) => (p === 0 ? firstStageLayers : p === pp - 1 ? lastStageLayers : even) ?? even);
}

/** Layers in each chunk, as [pipeline rank][chunk]. */
export function chunkSizes(layers: number, layout: Layout): number[][] {
  return layersPerRank(layers, layout).map((count) => range(layout.vpp).map(() => count / layout.vpp));
}

/** The layers of each chunk, as [pipeline rank][chunk]. They go round the ranks once for each chunk. */
export function assignLayers(sizes: readonly (readonly number[])[]): number[][][] {
  const layers = sizes.map((): number[][] => []);
  let next = 0;
  for (const chunk of range(sizes[0]?.length ?? 0)) {
    for (const [p, ofRank] of layers.entries()) {
      const count = sizes[p]?.[chunk] ?? 0;
      ofRank.push(range(count, next));
      next += count;
    }
  }
  return layers;
}

export function expertsOfRank(experts: number, ep: number, rank: number): number[] {
  return range(experts / ep, (rank * experts) / ep);
}

export const sizesThatWork = (limit: number, works: (size: number) => boolean): string =>
  abridge(range(Math.min(limit, 1024), 1).filter(works), 12) || "none";

/** Why the tensor- and expert-parallel sizes do not divide this model, each with sizes that do. */
export function shardingProblems(spec: ModelSpec, layout: Layout, splitsLatents = false): string[] {
  const latents = {
    "the rank of the queries": spec.q_rank,
    "the latent of keys and values": spec.kv_rank + spec.rope_dim,
  };
  const sizes = {
    ...(spec.latent_attention
      ? splitsLatents && latents
      : { "the rows of Q, K and V": (spec.heads + 2 * spec.kv_heads) * spec.head_dim }),
    ...(spec.mtp_layers > 0 && { [`the hidden size ${spec.hidden}`]: spec.hidden }),
  };
  return [...tensorSplitProblems(spec, layout.tp, sizes), ...expertProblems(spec, layout)];
}

/** `others` are further sizes that a format cuts, by their names in a message. */
export function tensorSplitProblems(
  spec: ModelSpec,
  tp: number,
  others: Readonly<Record<string, number>>,
): string[] {
  const tensorObstacles = (size: number): string[] =>
    [
      spec.heads % size !== 0 && `${spec.heads} attention heads`,
      spec.kv_heads % size !== 0 && size % spec.kv_heads !== 0 && `${spec.kv_heads} KV heads`,
      ...Object.entries(others).map(([name, count]) => count % size !== 0 && name),
      spec.mlp_width % size !== 0 && `the MLP width ${spec.mlp_width}`,
      spec.shared_width % size !== 0 && `the shared expert's width ${spec.shared_width}`,
    ].filter((obstacle) => obstacle !== false);
  if (tensorObstacles(tp).length === 0) return [];
  const sizes = sizesThatWork(spec.heads, (size) => tensorObstacles(size).length === 0);
  return [`--tp ${tp} does not divide ${tensorObstacles(tp).join(" or ")}. Sizes that work: ${sizes}.`];
}

export function expertProblems(spec: ModelSpec, { ep, etp }: Pick<Layout, "ep" | "etp">): string[] {
  const divisors = (count: number): string => sizesThatWork(count, (size) => count % size === 0);
  return [
    spec.experts === 0 && ep > 1 && `--ep ${ep} needs experts, and this model has none. Leave it out.`,
    spec.experts % ep !== 0 &&
      `--ep ${ep} does not divide ${spec.experts} experts. Sizes that work: ${divisors(spec.experts)}.`,
    spec.expert_width % etp !== 0 &&
      `--etp ${etp} (by default --tp) does not divide the expert width ${spec.expert_width}. ` +
        `Sizes that work: ${divisors(spec.expert_width)}.`,
  ].filter((problem) => problem !== false);
}

/** Why the pipeline sizes do not divide the layers, with sizes that do. */
export function pipelineProblems(layers: number, layout: Layout): string[] {
  const { pp, vpp, firstStageLayers: first, lastStageLayers: last } = layout;
  const uneven = first !== undefined || last !== undefined;
  if (pp === 1) {
    return vpp > 1 || uneven
      ? ["--vpp, --first-stage-layers and --last-stage-layers need --pp 2 or more."]
      : [];
  }
  const fits = (candidate: Layout): boolean => {
    const sizes = chunkSizes(layers, candidate).flat();
    return sizes.every((size) => Number.isInteger(size) && size > 0) && sum(sizes) === layers;
  };
  if (pp * vpp <= layers && fits(layout)) return [];
  if (pp <= layers && fits({ ...layout, vpp: 1 })) {
    const counts = layersPerRank(layers, layout).join(", ");
    const sizes = sizesThatWork(layers, (size) => fits({ ...layout, vpp: size }));
    return [`--vpp ${vpp} does not divide the layers of each stage (${counts}). Sizes that work: ${sizes}.`];
  }
  const sizes = sizesThatWork(
    layers,
    (size) => (size > 1 || !uneven) && fits({ ...layout, pp: size, vpp: 1 }),
  );
  const ends = [first && `${first} on the first stage`, last && `${last} on the last`]
    .filter(Boolean)
    .join(" and ");
  return [
    `--pp ${pp} does not divide ${layers} layers${uneven ? ` with ${ends}` : ""}. Sizes that work: ${sizes}. ` +
      "--first-stage-layers and --last-stage-layers resize the ends.",
  ];
}

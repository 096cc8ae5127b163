// What each rank holds. Ranks count through TP first, then PP, and the experts divide the TP ranks among them.
import { range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import {
  assignLayers,
  expertProblems,
  expertsOfRank,
  type Layout,
  sizesThatWork,
  tensorSplitProblems,
} from "../../layout/grid.js";
import type { Slot } from "../../layout/placement.js";
import type { Mapping } from "../../mapping/mapping.js";
import type { Site } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";

export interface Sharding {
  readonly layout: Layout;
  /** How many layers each stage has. */
  readonly stages: readonly number[];
  /** Null where every rank of the first stage has the whole embedding. */
  readonly embeddingSplit: "rows" | "columns" | null;
}

export interface RankSlots {
  readonly site: Site;
  readonly slots: readonly Slot[];
}

/** The first stages take the layers that are left over. */
export function evenStages(layers: number, pp: number): number[] {
  return range(pp).map((stage) => Math.floor(layers / pp) + (stage < layers % pp ? 1 : 0));
}

/** For the expressions of the mapping. */
export function variablesOf({ layout: { tp, pp, ep, etp }, embeddingSplit }: Sharding): Config {
  return { tp, pp, ep, etp, embedding_split: embeddingSplit };
}

/** By rank. */
export function sitesOf(spec: ModelSpec, sharding: Sharding, copiesTiedHead: boolean): Site[] {
  const { tp, pp, ep, etp } = sharding.layout;
  const layers = assignLayers(sharding.stages.map((count) => [count]));
  return range(pp).flatMap((stage) =>
    range(tp).map((rank) => ({
      layers: present(layers[stage]?.[0]),
      experts: expertsOfRank(spec.experts, ep, rank % ep),
      first: stage === 0,
      last: stage === pp - 1,
      copiesTiedHead,
      stackLayers: false,
      shares: { tp: { index: rank, count: tp }, etp: { index: Math.floor(rank / ep), count: etp } },
      variables: variablesOf(sharding),
    })),
  );
}

/** Why TensorRT-LLM cannot run this model at this layout, each with the nearest that it can. */
export function layoutProblems(spec: ModelSpec, { layout, embeddingSplit }: Sharding): string[] {
  const { tp, pp, ep } = layout;
  const columns = embeddingSplit === "columns" ? { [`the hidden size ${spec.hidden}`]: spec.hidden } : {};
  return [
    ...tensorSplitProblems(spec, tp, columns),
    ...expertProblems(spec, { ep, etp: 1 }),
    ...(spec.experts > 0 ? carvingProblems(spec, layout) : []),
    ...(pp > spec.layers
      ? [`--pp ${pp} is more than the ${spec.layers} layers. Use ${spec.layers} or less.`]
      : []),
  ];
}

export function stageProblems({ constants, classes }: Mapping, { pp }: Layout): string[] {
  return constants.single_stage && pp > 1
    ? [`--pp is ${pp}, but TensorRT-LLM's ${classes[0]} has no pipeline stages. Use --tp alone.`]
    : [];
}

function carvingProblems({ experts, expert_width: width }: ModelSpec, { tp, ep, etp }: Layout): string[] {
  const fits = (size: number): boolean =>
    tp % size === 0 && experts % size === 0 && width % (tp / size) === 0;
  const nearest = `At --tp ${tp}, sizes of --ep that work: ${sizesThatWork(tp, fits)}.`;
  if (tp % ep !== 0) {
    return [
      `--ep ${ep} does not divide --tp ${tp}. TensorRT-LLM shares the TP ranks out among the experts, ` +
        `and adds none, so --tp ${ep} is the least for it. ${nearest}`,
    ];
  }
  if (etp * ep !== tp)
    return [`--etp ${etp} must be --tp divided by --ep, which is ${tp / ep}. Leave it out.`];
  return width % etp === 0
    ? []
    : [
        `--tp ${tp} with --ep ${ep} cuts each expert into ${etp} parts, which do not divide its width ${width}. ${nearest}`,
      ];
}

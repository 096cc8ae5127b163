// The rank files of format `torch`: which exist for a layout, what they are called, and what each holds.
import { range } from "../../base/collections.js";
import { zeroPad } from "../../base/text.js";
import type { Config } from "../../base/values.js";
import { expertsOfRank, type Layout } from "../../layout/grid.js";
import type { Site } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";

export interface Rank {
  readonly folder: string;
  readonly tp: number;
  readonly pp: number;
  readonly ep: number;
  readonly etp: number;
  /** Megatron saves only the first data-parallel replica of dense and of expert weights. It loads on all. */
  readonly alwaysSaved: boolean;
}

const gcd = (a: number, b: number): number => (b === 0 ? a : gcd(b, a % b));

/** Only the pairs of TP and EP rank that some process has get a file, so this is not TP × EP of them. */
export function ranksOf({ tp, pp, ep, etp }: Layout): Rank[] {
  const processes = (tp * ep * etp) / gcd(tp, ep * etp);
  return range(pp).flatMap((stage) =>
    range(processes).map((r) => {
      const rank = { tp: r % tp, pp: stage, ep: Math.floor(r / etp) % ep, etp: r % etp };
      const numbers = [
        zeroPad(rank.tp, 2),
        ...(pp > 1 ? [zeroPad(rank.pp, 3)] : []),
        ...(ep > 1 ? [zeroPad(rank.ep, 3)] : []),
      ];
      return { ...rank, folder: `mp_rank_${numbers.join("_")}`, alwaysSaved: r < Math.max(tp, ep * etp) };
    }),
  );
}

/** Folders are named by TP and EP rank alone, so ranks that differ only in ETP would write over each other. */
export function expertSplitProblems({ tp, etp }: Layout): string[] {
  if (tp % etp === 0) return [];
  return [
    `ETP ${etp} with TP ${tp} cannot be stored in per-rank files, which are named by TP and EP rank alone. ` +
      "ETP must divide TP, so it cannot be above it; torch_dist (--to megatron) has no such limit.",
  ];
}

/** The key of a chunk's state dict in its rank's file. */
export function modelKey(chunk: number, { vpp }: Layout): string {
  return vpp > 1 ? `model${chunk}` : "model";
}

export function sharesOf(rank: Rank, { tp, etp }: Layout): Site["shares"] {
  return { tp: { index: rank.tp, count: tp }, etp: { index: rank.etp, count: etp } };
}

export function siteOf(
  spec: ModelSpec,
  layout: Layout,
  rank: Rank,
  chunk: number,
  layers: readonly number[],
  variables: Config,
): Site {
  return {
    layers,
    experts: expertsOfRank(spec.experts, layout.ep, rank.ep),
    first: rank.pp === 0 && chunk === 0,
    last: rank.pp === layout.pp - 1 && chunk === layout.vpp - 1,
    copiesTiedHead: layout.pp > 1,
    stackLayers: false,
    shares: sharesOf(rank, layout),
    variables: { ...variables, etp: layout.etp, pp: layout.pp },
  };
}

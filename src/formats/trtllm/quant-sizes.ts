// The sizes that TensorRT-LLM's quantized layers take, and the layouts that give them.
import { range, unique } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { abridge, formatShape } from "../../base/text.js";
import type { Layout } from "../../layout/grid.js";
import type { Slot } from "../../layout/placement.js";
import type { Mapping } from "../../mapping/mapping.js";
import { slotsToWrite } from "../../mapping/slots.js";
import type { Convention } from "../../quant/convention.js";
import { misfit, planeOf } from "../../quant/pack.js";
import type { WriteRequest } from "../format.js";
import { cannotCarry, isPacked } from "../packer.js";
import { layoutProblems, type RankSlots, sitesOf } from "./ranks.js";

/** The kernels for integer weights work on tiles this wide, and on these groups. */
const TILE = 64;
const GROUP_SIZES = [128, 64];

/** A dense layer would pad itself and no longer match its tensors: both whole sizes go up to a multiple of step × TP. */
function sizeProblem(slot: Slot, convention: Convention, tp: number): string | undefined {
  const { code, block } = convention;
  if (code !== "int4" && code !== "int8") return misfit(slot, convention);
  const step = Math.max(TILE, code === "int4" ? block[1] : 1);
  const [rows, cols] = planeOf(slot);
  const splitsColumns = cols < present(slot.tensors[0]).cols;
  const [down, across] =
    slot.stackRank > 0 ? [TILE, step] : splitsColumns ? [step * tp, step] : [step, step * tp];
  return rows % down === 0 && cols % across === 0
    ? misfit(slot, convention)
    : `${slot.name} is ${formatShape([rows, cols])} on a rank, and must be a multiple of ${formatShape([down, across])}.`;
}

function sizeProblems(
  slots: readonly Slot[],
  convention: Convention,
  tp: number,
  request: WriteRequest,
): string[] {
  return slots
    .filter((slot) => isPacked(slot, request))
    .flatMap((slot) => sizeProblem(slot, convention, tp) ?? []);
}

export function refuseOddSizes(
  mapping: Mapping,
  ranks: readonly RankSlots[],
  convention: Convention,
  request: WriteRequest,
): void {
  const { scheme, block } = convention;
  const isFresh = Boolean(request.quantize?.scheme);
  if (scheme === "int4" && !GROUP_SIZES.includes(block[1])) {
    const cause = `TensorRT-LLM's kernels take groups of ${GROUP_SIZES.join(" or ")}, and not of ${block[1]}`;
    throw isFresh
      ? new ShardsmithError("bad-option", `${cause}. Pass one as --group-size.`)
      : cannotCarry(cause);
  }
  const problems = unique(
    ranks.flatMap(({ slots }) => sizeProblems(slots, convention, request.layout.tp, request)),
  );
  if (problems.length === 0) return;
  const choices = flagsThatWork(mapping, convention, request);
  const other = isFresh ? "--exclude them, or choose fp8" : "dequantize with --dtype";
  refuseIfAny(
    "bad-layout",
    `TensorRT-LLM cannot take these sizes as ${scheme}. ` +
      `${choices.length > 0 ? `These work: ${abridge(choices, 8)}. Or` : "No layout helps, so"} ${other}:`,
    problems,
  );
}

/** For each TP, the first EP and group size that fit, starting from those that were asked for. */
function flagsThatWork(mapping: Mapping, convention: Convention, request: WriteRequest): string[] {
  const { model } = request.source;
  const { heads, experts, layers } = model.spec;
  const asked = convention.block[1];
  const sizes = request.quantize?.scheme === "int4" ? unique([asked, ...GROUP_SIZES]) : [asked];
  const fits = (layout: Layout, size: number): boolean => {
    const sharding = { layout, stages: [layers], embeddingSplit: null };
    if (layoutProblems(model.spec, sharding).length > 0) return false;
    const slots = slotsToWrite(mapping.tensors, model, present(sitesOf(model.spec, sharding, true)[0]));
    const sized: Convention = { ...convention, block: [convention.block[0], size] };
    return sizeProblems(slots, sized, layout.tp, request).length === 0;
  };
  return range(heads, 1).flatMap((tp) => {
    const eps =
      experts > 0 ? unique([request.layout.ep, ...range(tp, 1)]).filter((ep) => tp % ep === 0) : [1];
    const found = sizes
      .flatMap((size) => eps.map((ep) => ({ size, ep })))
      .find(({ size, ep }) => fits({ tp, pp: 1, vpp: 1, ep, etp: tp / ep }, size));
    if (!found) return [];
    return `--tp ${tp}${found.ep > 1 ? ` --ep ${found.ep}` : ""}${found.size === asked ? "" : ` --group-size ${found.size}`}`;
  });
}

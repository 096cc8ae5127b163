// Which schemes rank files can hold for a model, and the `quantization` of config.json for what was written.
import { groupBy, unique } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import type { Slot } from "../../layout/placement.js";
import type { LogicalModel } from "../../model/roles.js";
import type { Convention } from "../../quant/convention.js";
import { inputKey } from "../../quant/groups.js";
import { moduleName } from "../../quant/pack.js";
import type { QuantizeRequest, WriteRequest } from "../format.js";
import { cannotCarry, chooseConvention, isPacked } from "../packer.js";
import { algorithms, withColumnScales } from "./conventions.js";
import type { RankSlots } from "./ranks.js";

/** Why TensorRT-LLM could not load this model in a scheme, if it could not. */
function obstacleTo(scheme: string, model: LogicalModel, { covers }: QuantizeRequest): string | undefined {
  const quantizes = (role: string): boolean =>
    model.tensors().some((tensor) => tensor.role.startsWith(role) && covers(tensor));
  if (scheme === "fp8-channel" && model.spec.experts > 0)
    return "TensorRT-LLM refuses it for a model with experts";
  if (scheme === "fp8-channel" && model.spec.post_norms)
    return "TensorRT-LLM would take the norm after attention for the one before the MLP";
  if (scheme === "fp8-channel" && model.spec.qk_norm && quantizes("attention."))
    return "TensorRT-LLM's attention for it has no Q and K norms (--exclude attention keeps them)";
  if (scheme === "nvfp4" && quantizes("experts."))
    return "TensorRT-LLM takes the scales of such experts only in its kernels' order (--exclude experts leaves them in floats)";
  return undefined;
}

export function conventionFor(request: WriteRequest): Convention | undefined {
  const { quantize, source } = request;
  if (!quantize) return undefined;
  const held = algorithms(quantize.groupSize)
    .map(([, convention]) =>
      quantize.columnType ? withColumnScales(convention, [quantize.columnType]) : convention,
    )
    .filter(({ scheme }) => !obstacleTo(scheme, source.model, quantize));
  const listed = (conventions: readonly Convention[]): string =>
    conventions.map(({ scheme }) => scheme).join(", ");
  const obstacle = quantize.scheme && obstacleTo(quantize.scheme, source.model, quantize);
  if (obstacle) {
    throw new ShardsmithError(
      "unsupported",
      `--to trtllm cannot hold ${quantize.scheme} for this model: ${obstacle}. It can hold ${listed(held)}.`,
    );
  }
  const odd = source.model.tensors().find((tensor) => quantize.covers(tensor) && !inputKey(tensor));
  if (odd)
    throw cannotCarry(`${odd.name} is quantized, and rank files are written with it in floats`, listed(held));
  const catalogue = Object.fromEntries(held.map((convention) => [convention.scheme, () => convention]));
  const chosen = chooseConvention("trtllm", catalogue, request);
  if (quantize.scheme && chosen?.input && !quantize.hasRanges) {
    throw new ShardsmithError(
      "bad-option",
      `TensorRT-LLM loads ${quantize.scheme} only with scales for the activations, and the source has no ranges for them. ` +
        `Pass --calibrate FILE with some text, or choose a scheme that needs none: ${listed(held.filter(({ input }) => !input))}.`,
    );
  }
  return chosen;
}

/** New ones come with the activations' scales. A source's own are kept beside any weights. */
export function hasCacheScales(convention: Convention | undefined, { quantize }: WriteRequest): boolean {
  return Boolean(quantize?.hasCacheRanges && (convention?.input || !quantize.scheme));
}

export function quantizationNotices(convention: Convention | undefined, request: WriteRequest): string[] {
  const caches = [...(request.source.quantization?.cacheScales.values() ?? [])];
  return [
    Boolean(convention?.atLoad) &&
      "TensorRT-LLM orders int8 codes for one kind of GPU, so the rank files hold float weights, which trtllm-build " +
        "quantizes. They are no smaller, and verify and generate see the weights before that rounding.",
    !request.quantize?.scheme &&
      hasCacheScales(convention, request) &&
      caches.some(({ key, value }) => key.name !== value.name) &&
      "TensorRT-LLM has one scale for a layer's cached keys and values, so the larger of the two is kept.",
  ].filter((notice) => notice !== false);
}

/** A list takes the place of TensorRT-LLM's own, so it repeats that one. */
const NEVER_QUANTIZED = ["*lm_head", "*router", "*vocab_embedding", "*position_embedding"];

/** For the expressions of the mapping. */
export function quantizationVariables(
  ranks: readonly RankSlots[],
  convention: Convention,
  request: WriteRequest,
): Config {
  const cache = { kv_cache_quant_algo: hasCacheScales(convention, request) ? "FP8" : null };
  const linears = ranks
    .flatMap(({ slots }) => slots)
    .filter(({ tensors }) => tensors.some((tensor) => inputKey(tensor) !== undefined));
  const floats = linears.filter((slot) => !isPacked(slot, request));
  if (floats.length === linears.length) return cache;
  refuseSplitUnits(linears, convention, request);
  refuseLostBiases(floats, convention, request);
  const [algorithm] = present(algorithms(0).find(([, { scheme }]) => scheme === convention.scheme));
  return {
    ...cache,
    quant_algo: algorithm,
    group_size: Number.isFinite(convention.block[1]) ? convention.block[1] : null,
    pre_quant_scale: convention.columns ? true : null,
    exclude_modules: [
      ...NEVER_QUANTIZED,
      ...(request.source.model.spec.shared_gate ? ["*shared_expert_gate"] : []),
      ...unique(floats.flatMap((slot) => exclusionsOf(slot, convention))),
    ],
  };
}

/** The module that TensorRT-LLM replaces as a whole: a linear layer, or the experts, attention or MLP that it is in. */
function unitOf(slot: Slot, { scheme }: Convention): string {
  const name = moduleName(slot);
  return slot.stackRank > 0 || scheme === "fp8-channel" ? name.slice(0, name.lastIndexOf(".")) : name;
}

function exclusionsOf(slot: Slot, convention: Convention): string[] {
  const unit = unitOf(slot, convention);
  // The loader matches the list with the names of tensors, and the model with those of modules.
  if (convention.atLoad) return [unit, slot.name];
  if (convention.scheme !== "fp8-channel") return [unit];
  // There the norms are replaced too, by ones that give FP8 to what follows.
  return [`${unit}*`, unit.replace(/attention$/, "input_layernorm").replace(/mlp$/, "post_layernorm")];
}

/** One list serves every stage, and each stage numbers its layers from 0. */
function refuseSplitUnits(linears: readonly Slot[], convention: Convention, request: WriteRequest): void {
  const problems = [...groupBy(linears, (slot) => unitOf(slot, convention))].flatMap(([unit, slots]) => {
    const [packed, float] = [true, false].map(
      (wanted) => slots.find((slot) => isPacked(slot, request) === wanted)?.tensors[0],
    );
    if (!packed || !float) return [];
    const stages =
      packed.layer === float.layer ? "" : " Each stage numbers its layers from 0, so --pp 1 works too.";
    return [`${unit} stands for both ${float.name}, in floats, and ${packed.name}.${stages}`];
  });
  const remedy = request.quantize?.scheme ? "--exclude both or neither" : "Dequantize with --dtype";
  refuseIfAny("unsupported", `TensorRT-LLM's exclude_modules cannot tell these apart. ${remedy}:`, problems);
}

/** Its int4 layers add a bias before the ranks' sum, so its loader zeroes the copies, even those of float layers. */
function refuseLostBiases(
  floats: readonly Slot[],
  { scheme }: Convention,
  { source, layout }: WriteRequest,
): void {
  if (scheme !== "int4" || layout.tp === 1) return;
  const biased = floats
    .flatMap(({ tensors }) => tensors)
    .filter(({ role }) => role === "attention.out" || role === "mlp.down")
    .filter(({ role, layer }) => source.model.tensor(role, "bias", layer));
  refuseIfAny(
    "unsupported",
    "Beside int4 weights, TensorRT-LLM would lose the biases of these float ones on all ranks but the first. Quantize them too, or use --tp 1:",
    unique(biased).map(({ name }) => name),
  );
}

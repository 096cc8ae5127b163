// Settles whether the output is quantized: anew, as the source is, or not at all.
import { range } from "../base/collections.js";
import { type FloatType, isFloatType } from "../base/dtype.js";
import { refuseIfAny, ShardsmithError } from "../base/errors.js";
import { flagOf } from "../base/rules.js";
import { abridge, globMatcher } from "../base/text.js";
import type { Checkpoint, QuantizeRequest } from "../formats/format.js";
import { formatNamed } from "../formats/index.js";
import { cannotCarry } from "../formats/packer.js";
import { slotsToWrite, wholeModelSite } from "../mapping/slots.js";
import type { LogicalTensor } from "../model/roles.js";
import type { Scheme } from "../quant/convention.js";
import { inputKey, isQuantizedBy, isTable, siteKey } from "../quant/groups.js";
import { packedFilesOf, type Quantization, schemesOf } from "../quant/module.js";
import type { WriteOptions } from "./options.js";

const GROUP_SIZE = 128;

export function quantizeOptionProblems(options: WriteOptions): string[] {
  const { quantize, calibrate, groupSize, calibrateTokens } = options;
  const idle = (["calibrate", "groupSize", "exclude"] as const).filter(
    (key) => !quantize && options[key] !== undefined,
  );
  return [
    ...idle.map((key) => `${flagOf(key)} needs --quantize.`),
    ...(calibrateTokens !== undefined && !calibrate ? ["--calibrate-tokens needs --calibrate."] : []),
    ...(quantize && quantize !== "int4" && groupSize !== undefined
      ? [`--group-size is for int4, and ${quantize} has its own blocks.`]
      : []),
  ];
}

export function quantizeRequest(
  source: Checkpoint,
  options: WriteOptions,
  dtype: FloatType,
  notices: string[],
): QuantizeRequest | undefined {
  const { quantization } = source;
  if (options.quantize) {
    if (quantization)
      notices.push(
        `The source's ${schemesOf(quantization)} weights are decoded and quantized again, so both errors add up.`,
      );
    return freshRequest(source, options.quantize, options, dtype, notices);
  }
  if (!quantization) return undefined;
  if (!options.dtype) return carryRequest(source, quantization, options);
  const hasScales =
    quantization.cacheScales.size > 0 || quantization.modules.some(({ parts }) => parts.input);
  notices.push(
    `The source's ${schemesOf(quantization) || "quantized"} weights are dequantized${hasScales ? ", and its activation and cache scales are left out" : ""}.`,
  );
  return undefined;
}

function freshRequest(
  source: Checkpoint,
  scheme: Scheme,
  options: WriteOptions,
  scaleType: FloatType,
  notices: string[],
): QuantizeRequest {
  const { spec } = source.model;
  const { quantizesAll = false } = formatNamed(options.to);
  if (quantizesAll && options.exclude?.length) {
    throw new ShardsmithError(
      "bad-option",
      `--exclude does not work with --to ${options.to}, whose loader gives all weights one type.`,
    );
  }
  const excluded = excludedGroups(source, options.exclude ?? [], notices);
  const covers = (tensor: LogicalTensor): boolean =>
    (isQuantizedBy(scheme, spec, tensor) && !excluded.has(inputKey(tensor))) ||
    (quantizesAll && isTable(tensor));
  const needed = [
    ...new Set(
      source.model
        .tensors()
        .filter(covers)
        .map((tensor) => String(inputKey(tensor))),
    ),
  ];
  if (needed.length === 0 && excluded.size > 0)
    throw new ShardsmithError("bad-option", "--exclude leaves nothing to quantize.");

  const has = (key: string): boolean => options.calibrate !== undefined || Boolean(source.ranges?.has(key));
  const lacking = needed.filter((key) => !has(key));
  if (lacking.length > 0 && lacking.length < needed.length) {
    notices.push(
      `The source's _amax values are not used, since it has none for ${abridge(lacking, 3)}. --exclude those, or pass --calibrate.`,
    );
  }
  return {
    scheme,
    covers,
    groupSize: options.groupSize ?? GROUP_SIZE,
    scaleType,
    hasRanges: lacking.length === 0,
    // Under latent attention an engine caches the latent, which the ranges of keys and values say nothing of.
    hasCacheRanges:
      !spec.latent_attention &&
      range(spec.layers).every((layer) => has(siteKey(layer, "key")) && has(siteKey(layer, "value"))),
  };
}

/** A glob names tensors by role or as Hugging Face does. Engines fuse a group, so it is excluded whole. */
function excludedGroups(
  { model, family }: Checkpoint,
  globs: readonly string[],
  notices: string[],
): Set<string | undefined> {
  if (globs.length === 0) return new Set();
  const slots = family ? slotsToWrite(family.tensors, model, wholeModelSite(model.spec)) : [];
  const names = [...model.tensors().map((tensor) => ({ name: tensor.name, tensors: [tensor] })), ...slots];
  return new Set(
    globs.flatMap((glob) => {
      const matches = globMatcher([glob, `${glob}.*`, `*.${glob}`, `*.${glob}.*`]);
      const found = names.filter(({ name }) => matches(name));
      if (found.length === 0) notices.push(`--exclude ${glob} matches nothing.`);
      return found.flatMap(({ tensors }) => tensors.map(inputKey));
    }),
  );
}

function carryRequest(
  { weights, model }: Checkpoint,
  { modules, cacheScales }: Quantization,
  options: WriteOptions,
): QuantizeRequest {
  if ("lora" in options && options.lora !== undefined)
    throw cannotCarry("An adapter cannot be merged into codes");
  const [first] = modules;
  const scaleType = first?.parts.scales?.dtype;
  return {
    scheme: undefined,
    covers: (tensor) => packedFilesOf({ extents: weights.get(tensor)?.sources ?? [] }).length > 0,
    groupSize: first?.convention.block[1] ?? GROUP_SIZE,
    scaleType: scaleType && isFloatType(scaleType) ? scaleType : "fp32",
    columnType: first?.parts.columns?.dtype,
    hasRanges: modules.some(({ parts }) => parts.input),
    hasCacheRanges:
      !model.spec.latent_attention && range(model.spec.layers).every((layer) => cacheScales.has(layer)),
  };
}

/** Once the target has chosen its tensors: whether it needs ranges, and has them. */
export function checkRanges(
  request: QuantizeRequest,
  usesRanges: boolean,
  options: WriteOptions,
  notices: string[],
): void {
  const { scheme, hasRanges } = request;
  refuseIfAny(
    "bad-option",
    `--quantize ${scheme} needs the ranges of the activations, and the source has none:`,
    scheme && usesRanges && !hasRanges
      ? ["Pass --calibrate FILE with some text, or choose fp8-channel or fp8-block, which need none."]
      : [],
  );
  if (options.calibrate && !usesRanges)
    notices.push(`--calibrate is not used, since ${scheme} stores no activation scales in this format.`);
  else if (scheme === "nvfp4" && !usesRanges)
    notices.push(
      "Only the weights are quantized. For hf and trtllm, --calibrate FILE adds scales for the activations.",
    );
}

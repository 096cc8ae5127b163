// What `save_pretrained` writes: one file if the weights fit it, else shards and an index.
import { packRuns, range, sum, unique } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import { layOutSafetensors } from "../../containers/safetensors.js";
import type { Slot } from "../../layout/placement.js";
import { type StoredTensor, sizeOf, type TensorHeader } from "../../layout/storage.js";
import { messagesFor } from "../../mapping/config.js";
import type { Family } from "../../mapping/load.js";
import { candidates, slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import type { Convention } from "../../quant/convention.js";
import { isBare, moduleName, planeOf } from "../../quant/pack.js";
import type { CacheScale, Output, QuantizationFiles, WriteRequest } from "../format.js";
import { configAndAssets, parallelFlags, requireFamily } from "../hf-config.js";
import { type Catalogue, cannotCarry, chooseConvention, isPacked, packSlots } from "../packer.js";
import { CATALOGUE, STACKED_CATALOGUE } from "./conventions.js";
import { floatBranches, floatModules } from "./quant-exclusions.js";
import { quantizationFiles } from "./quant-write.js";
import { INDEX_FILE, SINGLE_FILE, shardName } from "./weight-files.js";

export async function layOutHuggingFace(request: WriteRequest): Promise<Output> {
  const { source, quantize } = request;
  refuseIfAny(
    "bad-layout",
    "A Hugging Face checkpoint has no parallel layout. Leave these out, or write --to megatron:",
    parallelFlags(request),
  );
  const family = requireFamily(request);
  request.notices.push(...messagesFor(family.config.notices, source.model.spec));
  const slots = slotsToWrite(family.tensors, source.model, wholeModelSite(source.model.spec));
  if (quantize && !quantize.scheme && source.quantizationFiles)
    return layOutAsStored(family, source.quantizationFiles, request);

  const convention = chooseConvention("hf", catalogueFor(slots, request), request);
  const packing = packSlots(slots, convention, request);
  const cacheScales = convention?.input && quantize?.hasCacheRanges ? cacheScaleNames(slots, request) : [];
  const { files, stored } = layOutShards(
    [...packing.headers, ...cacheScales.map(({ name }) => [{ name, dtype: "fp32", shape: [] } as const])],
    request,
  );
  const described = convention && describe(family, slots, convention, cacheScales.length > 0, request);
  return {
    files: [...files, ...(await configAndAssets(family, request, described))],
    ...packing.bind([...stored.values()]),
    cacheScales: cacheScales.map(({ name, ...scale }) => ({ ...scale, stored: present(stored.get(name)) })),
  };
}

/** A folder's own quantized tensors are copied as they are, whatever their method. */
async function layOutAsStored(
  family: Family,
  described: QuantizationFiles,
  request: WriteRequest,
): Promise<Output> {
  const { model, parts, quantization } = request.source;
  const { modules, cacheScales } = present(quantization);
  // The floats keep their style of names too, which the config's exclusions use.
  const [site, names] = [
    wholeModelSite(model.spec),
    new Set(parts.flatMap(({ tensors }) => tensors.map(({ name }) => name))),
  ];
  const followed = [...candidates(family.tensors, model, site)]
    .filter(({ name }) => names.has(name))
    .map(({ rule }) => rule);
  const slots = slotsToWrite(unique([...followed, ...family.tensors]), model, site);
  const kept = [
    ...modules.map(({ parts }) => Object.values(parts)),
    ...[...cacheScales.values()].map(({ key, value }) => [key, value]),
  ];
  // A base model is saved without the prefix that its float tensors are about to get.
  const prefix = kept.flat().some(({ name }) => name.startsWith(family.prefix)) ? "" : family.prefix;
  const packing = packSlots(
    slots.filter((slot) => !isPacked(slot, request)),
    undefined,
    request,
  );
  const renamed = kept.map((parts) =>
    parts.map(({ name, dtype, shape }) => ({ name: prefix + name, dtype, shape })),
  );
  const { files, stored } = layOutShards([...packing.headers, ...renamed], request);
  return {
    files: [...files, ...(await configAndAssets(family, request, described))],
    ...packing.bind([...stored.values()]),
    copies: kept.flat().map((from) => ({ from, to: present(stored.get(prefix + from.name)) })),
  };
}

/** A module's tensors stay in one shard, since some loaders dequantize a shard at a time. */
function layOutShards(
  modules: readonly (readonly TensorHeader[])[],
  { source, maxShardSize }: WriteRequest,
): { files: OutputFile[]; stored: Map<string, StoredTensor<OutputFile>> } {
  const shards = packRuns(modules, (headers) => sum(headers.map(sizeOf)), maxShardSize).map((run, i, runs) =>
    layOutSafetensors(
      runs.length === 1 ? SINGLE_FILE : shardName("model", i + 1, runs.length, "safetensors"),
      run.flat(),
    ),
  );
  const index = {
    metadata: {
      total_parameters: source.model.parameterCount(),
      total_size: sum(modules.flat().map(sizeOf)),
    },
    weight_map: Object.fromEntries(
      shards.flatMap(({ file, tensors }) => tensors.map(({ name }) => [name, file.name])),
    ),
  };
  return {
    files: [
      ...shards.map(({ file }) => file),
      ...(shards.length > 1 ? [wholeFile(INDEX_FILE, formatJson(index))] : []),
    ],
    stored: new Map(shards.flatMap(({ tensors }) => tensors.map((tensor) => [tensor.name, tensor]))),
  };
}

/** Each lies under the module that computes what it scales. */
function cacheScaleNames(
  slots: readonly Slot[],
  { source: { model } }: WriteRequest,
): (Omit<CacheScale, "stored"> & { name: string })[] {
  const holders = new Map(slots.flatMap((slot) => slot.tensors.map((tensor) => [tensor, slot] as const)));
  return range(model.spec.layers).flatMap((layer) =>
    (["k", "v"] as const).map((part) => ({
      name: `${moduleName(present(holders.get(present(model.tensor(`attention.${part}`, "weight", layer)))))}.${part}_scale`,
      layer,
      of: [part === "k" ? "key" : "value"],
    })),
  );
}

/** Loaders agree on one quantized layout for a bare stack of experts, and take it for nothing else. */
function catalogueFor(slots: readonly Slot[], request: WriteRequest): Catalogue {
  const scheme = request.quantize?.scheme;
  const packed = slots.filter((slot) => isPacked(slot, request));
  const bare = packed.find(isBare);
  if (!bare) return CATALOGUE;
  const isStacked = packed.filter(isBare).every(({ stackRank, transposed }) => stackRank > 0 && transposed);
  if (isStacked && (!scheme || STACKED_CATALOGUE[scheme])) return STACKED_CATALOGUE;
  const held = isStacked
    ? `It can hold ${Object.keys(STACKED_CATALOGUE).join(", ")}, or the other layers`
    : "It can hold the other layers";
  const cause = `--to hf cannot hold ${scheme ?? "the source's codes"} for ${bare.name}, which is not a linear layer of its own`;
  if (!scheme) throw cannotCarry(cause);
  throw new ShardsmithError(
    "unsupported",
    `${cause}. ${held} with --exclude ${bare.tensors[0]?.role.split(".")[0]}.`,
  );
}

/** What a user must know before loading the output. */
function caveats(slots: readonly Slot[], convention: Convention, request: WriteRequest): string[] {
  const packed = slots.filter((slot) => isPacked(slot, request));
  const isPartial = (size: number, axis: number): boolean => {
    const block = present(convention.block[axis]);
    return size > block && size % block !== 0;
  };
  const partial =
    convention.recipe === "transformers-fp8" && packed.find((slot) => planeOf(slot).some(isPartial));
  const notices = [
    packed.some((slot) => slot.transposed && !isBare(slot)) &&
      "This family keeps its matrices as [in, out], and quantized ones are [out, in], so transformers cannot load the output.",
    partial &&
      `${partial.name} ends in a partial block. Where transformers dequantizes, as on a CPU, it guesses the block size, and fails or gives wrong values.`,
    convention.input &&
      request.source.model.spec.latent_attention &&
      "The KV cache gets no scales, since engines cache this model's latents and not its keys and values.",
  ];
  return notices.filter((notice) => typeof notice === "string");
}

function describe(
  family: Family,
  slots: readonly Slot[],
  convention: Convention,
  hasCacheScales: boolean,
  request: WriteRequest,
): QuantizationFiles {
  request.notices.push(...caveats(slots, convention, request));
  const list = convention.replaces === "" ? floatBranches : floatModules;
  // A tied head is not stored, but a loader makes the module all the same.
  const heads = family.tensors
    .filter(({ parts, parameter }) => parts.includes("head") && parameter !== "bias")
    .map(({ name }) => name.replace(/\.weight$/, ""));
  const excluded = unique([...list(slots, (slot) => isPacked(slot, request)), ...heads]);
  return quantizationFiles(convention, excluded, hasCacheScales);
}

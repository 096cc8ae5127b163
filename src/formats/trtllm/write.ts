// The input of `trtllm-build`, with the Hugging Face files in hf/ for the tokenizer and the way back.

import { groupBy, unique } from "../../base/collections.js";
import { DTYPES, type FloatType } from "../../base/dtype.js";
import { present, refuseIfAny } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { abridge } from "../../base/text.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import { layOutSafetensors } from "../../containers/safetensors.js";
import type { Layout } from "../../layout/grid.js";
import { obstacles, writeConfig } from "../../mapping/config.js";
import { matchingFamily, nearestFamily } from "../../mapping/family.js";
import type { Family } from "../../mapping/load.js";
import type { Mapping } from "../../mapping/mapping.js";
import { slotsToWrite } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Convention } from "../../quant/convention.js";
import type { PackedSlot } from "../../quant/pack.js";
import { layOutAssetFolder } from "../asset-folder.js";
import { CONFIG_FILE } from "../assets.js";
import type { CacheScale, Output, PlannedTensor, WriteRequest } from "../format.js";
import { layOutKeptNorms } from "../kept-norms.js";
import { packSlots } from "../packer.js";
import { modelClasses, routersOf } from "./config.js";
import { cacheScaleName } from "./conventions.js";
import { deviationsOf, faultNotices, windowNotices } from "./deviations.js";
import { rankFile } from "./files.js";
import { refuseOddSizes } from "./quant-sizes.js";
import { conventionFor, hasCacheScales, quantizationNotices, quantizationVariables } from "./quant-write.js";
import {
  evenStages,
  layoutProblems,
  type RankSlots,
  type Sharding,
  sitesOf,
  stageProblems,
  variablesOf,
} from "./ranks.js";

const VERSIONS =
  "These rank files are for TensorRT-LLM 1.2 and older. From 1.3 on it has no engine step and loads a " +
  "Hugging Face folder, which --to hf writes.";

export async function layOutTensorRtLlm(request: WriteRequest): Promise<Output> {
  const { source, layout, mainDtype, notices } = request;
  const { spec } = source.model;
  const convention = conventionFor(request);
  const mapping = await classFor(request);
  const splitsEmbedding = mapping.constants.splits_embedding ? layout.tp > 1 : request.parallelEmbedding;
  const sharding: Sharding = {
    layout,
    stages: evenStages(spec.layers, layout.pp),
    embeddingSplit: splitsEmbedding ? "rows" : null,
  };
  refuseMisfits(
    source.family,
    obstacles(mapping.config, spec, source.originOf),
    [...layoutProblems(spec, sharding), ...stageProblems(mapping, layout), ...pipelineFlags(spec, layout)],
    typeProblems(request),
  );
  notices.push(...windowNotices(spec), ...deviationsOf(mapping, spec).map(({ detail }) => detail));
  notices.push(...faultNotices(spec, layout.tp));
  if (spec.layers % layout.pp !== 0) {
    notices.push(
      `The stages get ${sharding.stages.join(", ")} layers. Older releases of TensorRT-LLM need a --pp that divides ${spec.layers}.`,
    );
  }

  // The loader shares a tied head only in some layouts, so it is always written.
  const contents = sitesOf(spec, sharding, true).map((site) => ({
    site,
    slots: slotsToWrite(mapping.tensors, source.model, site),
  }));
  if (convention) refuseOddSizes(mapping, contents, convention, request);
  const ranks = contents.map((content, rank) => layOutRank(rank, content, convention, request));
  notices.push(...quantizationNotices(convention, request));

  const kept = layOutKeptNorms(source);
  const routerDtype = widenedType(request);
  const config = writeConfig(mapping.config, spec, {
    ...variablesOf(sharding),
    ...(convention && quantizationVariables(contents, convention, request)),
    dtype: DTYPES[mainDtype].torch,
    router_dtype: routerDtype && DTYPES[routerDtype].torch,
  });
  return {
    files: [
      ...ranks.map(({ file }) => file),
      wholeFile(
        CONFIG_FILE,
        formatJson(mapping.constants.omits_moe ? { ...config, moe: undefined } : config),
      ),
      ...(await layOutAssetFolder(source.assets, notices)),
      ...kept.files,
    ],
    keptNorms: kept.extents,
    tensors: ranks.flatMap(({ tensors }) => tensors),
    packed: ranks.flatMap(({ packed }) => packed),
    cacheScales: ranks.flatMap(({ cacheScales }) => cacheScales),
    quantizesAtLoad: Boolean(convention?.atLoad),
    engineCommand: (folder) => buildCommand(folder, spec),
    advice: [VERSIONS],
  };
}

/** The family's own class if it will do, and otherwise any that computes the same. */
async function classFor({ source: { family, model }, layout }: WriteRequest): Promise<Mapping> {
  const all = await modelClasses();
  const own = all.filter(({ classes }) => family && classes.includes(family.architecture));
  const fitting = [...own, ...all].filter((mapping) => stageProblems(mapping, layout).length === 0);
  return matchingFamily([...fitting, ...all], model.spec) ?? nearestFamily([...own, ...all], model.spec);
}

function layOutRank(
  rank: number,
  { site, slots }: RankSlots,
  convention: Convention | undefined,
  request: WriteRequest,
): { file: OutputFile; tensors: PlannedTensor[]; packed: PackedSlot[]; cacheScales: CacheScale[] } {
  const packing = packSlots(slots, convention, request);
  const caches = (hasCacheScales(convention, request) ? site.layers : []).map((layer, local) => ({
    layer,
    header: { name: cacheScaleName(local, "kv"), dtype: "fp32", shape: [1] } as const,
  }));
  const { file, tensors } = layOutSafetensors(rankFile(rank), [
    ...packing.headers.flat(),
    ...caches.map(({ header }) => header),
  ]);
  const byName = new Map(tensors.map((tensor) => [tensor.name, tensor]));
  return {
    file,
    ...packing.bind(tensors),
    cacheScales: caches.map(({ layer, header }) => ({
      layer,
      of: ["key", "value"],
      stored: present(byName.get(header.name)),
    })),
  };
}

function refuseMisfits(
  family: Family | undefined,
  lost: readonly string[],
  misfits: readonly string[],
  types: readonly string[],
): void {
  const all = [...lost, ...misfits, ...types];
  if (lost.length > 0) {
    const summary =
      `TensorRT-LLM's rank files cannot hold this model${family ? ` (${family.name})` : ""}. ` +
      "If a setting may change, override it with --set. " +
      "Otherwise write --to hf, for TensorRT-LLM 1.3 and later, or --to onnx:";
    refuseIfAny("bad-config", summary, all);
  }
  if (misfits.length > 0) refuseIfAny("bad-layout", "The layout does not fit this model:", all);
  refuseIfAny("unsupported", "TensorRT-LLM's rank files cannot hold this model:", all);
}

function pipelineFlags(
  { layers }: ModelSpec,
  { pp, vpp, firstStageLayers, lastStageLayers }: Layout,
): string[] {
  return [
    vpp > 1 && `--vpp ${vpp} is for training, and TensorRT-LLM has one chunk of layers a rank. Leave it out.`,
    (firstStageLayers ?? lastStageLayers) !== undefined &&
      "Leave out --first-stage-layers and --last-stage-layers. TensorRT-LLM deals the layers out itself, " +
        `and at --pp ${pp} the stages get ${abridge(evenStages(layers, pp), 12)}.`,
  ].filter((problem) => problem !== false);
}

/** The config has one type for the model and one for what the routers were, so nothing else may differ. */
function typeProblems({ source: { model }, dtypeOf, mainDtype }: WriteRequest): string[] {
  const routers = new Set(routersOf(model));
  const routersAgree = unique([...routers].map(dtypeOf)).length === 1;
  const odd = model
    .tensors()
    .filter((tensor) => dtypeOf(tensor) !== mainDtype && !(routersAgree && routers.has(tensor)));
  return [...groupBy(odd, dtypeOf)].map(([dtype, tensors]) => {
    const names = tensors.map(({ name }) => name);
    return `The model is ${mainDtype}, but these are ${dtype}: ${abridge(names, 2)}. Choose one type with --dtype (fp32 loses nothing).`;
  });
}

/** The type that the routers come back to. One that `--dtype` would change keeps every digit instead. */
function widenedType({ source: { model, weights }, dtypeOf }: WriteRequest): FloatType | undefined {
  const types = unique(
    routersOf(model).flatMap((router) => {
      const { dtype, widenedFrom } = present(weights.get(router));
      return [widenedFrom ?? dtype, dtypeOf(router)];
    }),
  );
  return types.length === 1 && types[0] !== "fp32" ? types[0] : undefined;
}

const BATCH_SIZE = 8;
/** Of all prompts in one step. It bounds the engine's activations, and so a prompt that is not chunked. */
const STEP_TOKENS = 8192;

function buildCommand(folder: string, { context }: ModelSpec): string[] {
  const options = {
    checkpoint_dir: folder,
    output_dir: `${folder.replace(/\/+$/, "")}/engine`,
    gemm_plugin: "auto",
    max_batch_size: BATCH_SIZE,
    max_input_len: Math.min(context, STEP_TOKENS),
    // Left out, it would be the context times the RoPE factor.
    max_seq_len: context,
    max_num_tokens: Math.min(BATCH_SIZE * context, STEP_TOKENS),
  };
  return [
    "trtllm-build",
    ...Object.entries(options).flatMap(([name, value]) => [`--${name}`, String(value)]),
  ];
}

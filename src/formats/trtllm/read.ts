import { dtypeNamed, isFloatType } from "../../base/dtype.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import type { StoredTensor } from "../../layout/storage.js";
import { originOf, requireSpec } from "../../mapping/config.js";
import { LogicalModel, type LogicalTensor } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { holdNumbers } from "../../quant/numbers.js";
import { readAssetFolder } from "../asset-folder.js";
import { ASSET_FOLDER, type Assets, CONFIG_FILE, isAsset, mergeAssets, readAssets } from "../assets.js";
import { chooseFamily, type Declared, readDeclared, reportConflicts } from "../declared.js";
import type { Checkpoint, ReadRequest, Weight } from "../format.js";
import { readKeptNorms } from "../kept-norms.js";
import { Ledger } from "../ledger.js";
import { TensorRtLlmAdapter } from "./adapter.js";
import { readOwnConfig, routersOf, shardingOf } from "./config.js";
import { isCacheScale } from "./conventions.js";
import { deviationsOf, fixedEpsilon, windowNotices } from "./deviations.js";
import { RANK_FILE, rankFile, readRanks } from "./files.js";
import { schemeOf, unpackRanks } from "./quant-read.js";
import { sitesOf, stageProblems } from "./ranks.js";

const TIE_KEY = "tie_word_embeddings";

export async function openTensorRtLlm(request: ReadRequest): Promise<Checkpoint> {
  const {
    location: { folder },
    families,
    notices,
  } = request;
  // The config is settled first, so that a model which cannot be converted is not downloaded.
  const { mapping, config } = await readOwnConfig(folder, request.overrides);
  const stated = requireSpec(mapping.config, config, CONFIG_FILE, notices);
  if (stated.experts > 0 && (!stated.gated || stated.activation !== "silu" || stated.mlp_bias)) {
    throw new ShardsmithError(
      "unsupported",
      `Experts are read only with hidden_act swiglu and without biases, and ${CONFIG_FILE} describes others.`,
    );
  }
  const sharding = shardingOf(config, stated);
  refuseIfAny(
    "bad-layout",
    `The layout in ${CONFIG_FILE} does not fit its model:`,
    stageProblems(mapping, sharding.layout),
  );
  const scheme = schemeOf(config, notices);
  const stored = await readRanks(folder, sharding.layout);
  await holdNumbers(stored.flat().filter(({ name }) => isCacheScale(name)));
  const { ranks, quantization } = unpackRanks(stored, sharding, scheme, request.isDropped);

  const assets = await gatherAssets(request);
  const declared = await readDeclared(assets, request);
  const hasHead = ranks.some(holdsHead);
  const spec = { ...stated, tied: isTied(stated, config, hasHead, declared, notices) };
  const model = new LogicalModel(spec);
  reportConflicts(spec, declared, notices);
  const named = declared.family ?? families.find(({ architecture }) => architecture === config.architecture);
  const family = chooseFamily(spec, { family: named }, mapping.config, request);
  notices.push(...windowNotices(spec));
  if (!declared.spec && spec.window === 0 && family?.config.readers.has("window")) {
    notices.push(
      "TensorRT-LLM's converters record no sliding window. If the model has one, pass --set sliding_window=N.",
    );
  }

  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  const parts = sitesOf(spec, sharding, hasHead).map((site, rank) => ({
    site,
    tensors: present(ranks[rank]),
    where: rankFile(rank),
  }));
  for (const part of parts) ledger.addPart(mapping.tensors, model, part);
  await ledger.leaveOutFiles(
    folder,
    (entry) => RANK_FILE.test(entry.name) || isAsset(entry) || entry.name === ASSET_FOLDER,
  );
  const { weights, leftOut } = ledger.close(model, folder.label);
  return {
    format: "trtllm",
    folder,
    layout: sharding.layout,
    model,
    family,
    assets,
    parts,
    weights: withSourceTypes(weights, model, config),
    keptNorms: await readKeptNorms(folder, model),
    leftOut,
    originOf: (field) => originOf(mapping.config, field),
    untieHint: `--set ${TIE_KEY}=false`,
    mayBePadded: false,
    quantization,
    deviations: deviationsOf(mapping, spec),
    adapter: (deviate = true) =>
      new TensorRtLlmAdapter(spec, ranks, config, {
        qkEpsilon: deviate ? fixedEpsilon(mapping, spec) : undefined,
        repeatsKvHeads: deviate,
        fusesMlp: Boolean(mapping.constants.fuses_mlp),
      }),
  };
}

/** Ours lie in `hf/`. People also copy a tokenizer beside the rank files. */
async function gatherAssets({ location: { folder }, assets: given }: ReadRequest): Promise<Assets> {
  const beside = new Map([...(await readAssets(folder))].filter(([name]) => name !== CONFIG_FILE));
  return mergeAssets(mergeAssets(beside, await readAssetFolder(folder)), given);
}

function holdsHead(tensors: readonly StoredTensor[]): boolean {
  return tensors.some(({ name }) => name === "lm_head.weight");
}

/** Some converters write a copy of the embedding and no flag. A tie that is taken on trust is checked on the data. */
function isTied(
  spec: ModelSpec,
  config: Config,
  hasHead: boolean,
  declared: Declared,
  notices: string[],
): boolean {
  if (config[TIE_KEY] != null || spec.tied) return spec.tied;
  if (!hasHead) {
    notices.push("There is no output head, so the embeddings are taken to be tied.");
    return true;
  }
  if (declared.spec) return declared.spec.tied;
  notices.push(
    `${CONFIG_FILE} does not say whether lm_head is a copy of the embedding, so both are kept. ` +
      `--set ${TIE_KEY}=true checks that it is, and keeps one.`,
  );
  return false;
}

function withSourceTypes(
  weights: ReadonlyMap<LogicalTensor, Weight>,
  model: LogicalModel,
  { source_router_dtype: name }: Config,
): ReadonlyMap<LogicalTensor, Weight> {
  const widenedFrom = dtypeNamed("torch", String(name));
  if (!widenedFrom || !isFloatType(widenedFrom)) return weights;
  const routers = routersOf(model).map(
    (router) => [router, { ...present(weights.get(router)), widenedFrom }] as const,
  );
  return new Map([...weights, ...routers]);
}

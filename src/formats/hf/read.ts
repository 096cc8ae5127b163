import { present, ShardsmithError } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import type { Config } from "../../base/values.js";
import { UNSHARDED } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import { keysOf, originOf, requireSpec } from "../../mapping/config.js";
import { declaredFamily, normalizeConfig, ropeBasesDisagree, textConfig } from "../../mapping/family.js";
import type { Family } from "../../mapping/load.js";
import type { TensorRule } from "../../mapping/mapping.js";
import { candidates, wholeModelSite } from "../../mapping/slots.js";
import { LogicalModel } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { type Assets, assetJson, CONFIG_FILE, isAsset, mergeAssets, readAssets } from "../assets.js";
import { type Checkpoint, matrixOf, type ReadRequest } from "../format.js";
import { Ledger } from "../ledger.js";
import { findWeights, readWeightFiles } from "./weight-files.js";

export async function openHuggingFace(request: ReadRequest): Promise<Checkpoint> {
  const { location, notices } = request;
  const { folder } = location;
  if (request.iteration !== undefined) {
    throw new ShardsmithError(
      "bad-option",
      `--iteration is for Megatron checkpoints, and ${folder.label} is not one.`,
    );
  }
  // The config is settled first, so that a model which cannot be converted is not downloaded.
  const found = await gatherAssets(request);
  const { family, config, assets } = await readConfig(found, request);
  const declared = requireSpec(family.config, config, CONFIG_FILE, notices);

  const { names, tensors, objects } = await readWeightFiles(folder, present(await findWeights(location)));
  const rules = rulesAsStored(family, tensors);
  const tieKey = keysOf(family.config, "tied")[0] ?? "";
  const model = new LogicalModel(tieIfHeadless(declared, rules, tensors, config[tieKey] != null, notices));

  const ledger = new Ledger(family.leaveOut, request.isDropped);
  const part = { site: wholeModelSite(model.spec), tensors, where: present(names[0]) };
  ledger.addPart(rules, model, part);
  for (const { name, file } of objects) ledger.addObject(name, file);
  for (const entry of location.file === undefined ? await folder.list() : []) {
    const isUsed = names.includes(entry.name) || isAsset(entry) || entry.name.startsWith(".");
    if (!isUsed) ledger.leaveOut(entry.name, "other file", entry.isFolder ? 0 : entry.size);
  }
  const { weights, leftOut } = ledger.close(model, folder.label);
  return {
    format: "hf",
    folder,
    layout: UNSHARDED,
    model,
    family,
    assets,
    parts: [part],
    weights,
    leftOut,
    originOf: (field) => originOf(family.config, field),
    untieHint: `--set ${tieKey}=false`,
    mayBePadded: false,
    deviations: [],
    adapter: () => logicalAdapter(model, (tensor) => matrixOf(weights, tensor)),
  };
}

/** The source's own config wins over one from `--assets`. A lone file's neighbours count only beside a config. */
async function gatherAssets({
  location: { folder, file },
  assets: given,
  notices,
}: ReadRequest): Promise<Assets> {
  const own: Assets =
    file === undefined || (await folder.has(CONFIG_FILE)) ? await readAssets(folder) : new Map();
  const ownConfig = own.get(CONFIG_FILE);
  if (ownConfig && given?.has(CONFIG_FILE)) {
    notices.push(
      `The source has its own ${CONFIG_FILE}, so the one from --assets is not used. --set changes its keys.`,
    );
  }
  const merged = mergeAssets(own, given);
  return ownConfig ? new Map([...merged, [CONFIG_FILE, ownConfig]]) : merged;
}

async function readConfig(
  assets: Assets,
  request: ReadRequest,
): Promise<{ family: Family; config: Config; assets: Assets }> {
  const { location, families, overrides, notices } = request;
  const file = await assetJson(assets, CONFIG_FILE);
  if (!file) {
    throw new ShardsmithError(
      "not-found",
      `${location.folder.label} has no ${CONFIG_FILE}. Pass --assets with the model's config, its folder or its Hub id.`,
    );
  }
  const stored = textConfig(file);
  const family = request.family ?? declaredFamily(families, { ...stored, ...overrides });
  if (!family) {
    throw new ShardsmithError(
      "unsupported",
      `${CONFIG_FILE} has model_type ${JSON.stringify(stored.model_type ?? null)}, which is not a known family ` +
        `(${families.map(({ name }) => name).join(", ")}). If the model computes the same as one of them, ` +
        "name it with --family; otherwise describe it with --mapping.",
    );
  }
  const config = { ...normalizeConfig(family, stored, overrides), model_type: family.name };
  if (ropeBasesDisagree(stored)) {
    notices.push(
      `${CONFIG_FILE} gives two RoPE bases. Unless --set gives one, that of rope_parameters is used, as in transformers 5.`,
    );
  }
  const isEdited = Object.keys(overrides).length > 0 || stored.model_type !== family.name;
  return {
    family,
    config,
    assets: isEdited ? new Map([...assets, [CONFIG_FILE, formatJson(config)]]) : assets,
  };
}

/** A base model is saved without the prefix that the model with a head has. */
function rulesAsStored(
  { tensors: rules, prefix }: Family,
  tensors: readonly StoredTensor[],
): readonly TensorRule[] {
  if (tensors.some(({ name }) => name.startsWith(prefix))) return rules;
  return rules.map((rule) =>
    rule.name.startsWith(prefix) ? { ...rule, name: rule.name.slice(prefix.length) } : rule,
  );
}

/** Where the config does not say, a model without a head can only be tied. */
function tieIfHeadless(
  spec: ModelSpec,
  rules: readonly TensorRule[],
  tensors: readonly StoredTensor[],
  configSays: boolean,
  notices: string[],
): ModelSpec {
  if (spec.tied || configSays) return spec;
  const model = new LogicalModel(spec);
  const heads = [
    ...candidates(
      rules.filter(({ parts }) => parts.includes("head")),
      model,
      wholeModelSite(model.spec),
    ),
  ];
  if (tensors.some(({ name }) => heads.some((head) => head.name === name))) return spec;
  notices.push("There is no output head, so the embeddings are taken to be tied after all.");
  return { ...spec, tied: true };
}

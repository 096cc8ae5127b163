// What the formats with a transformers config.json have in common: a family, its config, and no ranks.
import { ShardsmithError } from "../base/errors.js";
import { formatJson } from "../base/json.js";
import type { Config } from "../base/values.js";
import type { OutputFile } from "../containers/output.js";
import { obstacles } from "../mapping/config.js";
import {
  declaredFamily,
  huggingFaceConfig,
  nearestFamily,
  normalizeConfig,
  ropeBasesDisagree,
  textConfig,
} from "../mapping/family.js";
import type { Family } from "../mapping/load.js";
import {
  describeUnmodelled,
  findUnmodelled,
  refuseUnmodelled,
  UNMODELLED,
  type Unmodelled,
} from "../mapping/unmodelled.js";
import { unwrapConfig, type Wrapper, withTextDefaults } from "../mapping/wrapper.js";
import { SPEC_FIELDS } from "../model/fields.js";
import { type Assets, assetFiles, assetJson, CONFIG_FILE, mergeAssets, readAssets } from "./assets.js";
import type { Checkpoint, QuantizationFiles, ReadRequest, WriteRequest } from "./format.js";
import { inFormOf } from "./norms.js";
import { tokenizerKeys } from "./tokenizer.js";

export const [MODELOPT_FILE, GPTQ_FILE, AWQ_FILE] = [
  "hf_quant_config.json",
  "quantize_config.json",
  "quant_config.json",
];
const isQuantizationFile = ([name]: readonly [string, unknown]): boolean =>
  [MODELOPT_FILE, GPTQ_FILE, AWQ_FILE].includes(name);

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

export interface SettledConfig {
  readonly family: Family;
  readonly config: Config;
  readonly assets: Assets;
  readonly quantizationFiles: QuantizationFiles;
  readonly wrapper: Wrapper | undefined;
}

export async function readConfig(request: ReadRequest): Promise<SettledConfig> {
  const { location, families, overrides, notices } = request;
  const assets = await gatherAssets(request);
  const file = await assetJson(assets, CONFIG_FILE);
  if (!file) {
    throw new ShardsmithError(
      "not-found",
      `${location.folder.label} has no ${CONFIG_FILE}. Pass --assets with the model's config, its folder or its Hub id.`,
    );
  }
  const { config: stored, wrapper } = await unwrapConfig(file);
  const beside = new Map([...assets].filter(isQuantizationFile));
  const family = request.family ?? declaredFamily(families, { ...stored, ...overrides });
  if (!family) {
    const features = await findUnmodelled("transformers", stored, []);
    const quantizationFiles = { inline: stored.quantization_config ?? undefined, beside };
    throw new UnknownFamily(
      { config: stored, isWrapped: wrapper !== undefined, quantizationFiles, request },
      features,
    );
  }
  // What describes the quantization is set apart, since it would be untrue of most outputs.
  const { quantization_config: inline, ...rest } = normalizeConfig(family, stored, overrides);
  await refuseUnmodelled("transformers", rest, [], family.config.inert);
  const config: Config = {
    ...(wrapper ? withTextDefaults(rest, wrapper, family, notices) : rest),
    model_type: family.name,
  };
  const others = [...assets].filter((asset) => !isQuantizationFile(asset));
  if (ropeBasesDisagree(stored)) {
    notices.push(
      `${CONFIG_FILE} gives two RoPE bases. Unless --set gives one, that of rope_parameters is used, as in transformers 5.`,
    );
  }
  const isSet = Object.keys(overrides).length > 0;
  const isEdited = isSet || inline != null || stored.model_type !== family.name || wrapper;
  // A text model keeps transformers 5's spelling of RoPE, as it would outside its wrapper.
  const { rope_parameters, rope_scaling = config.rope_scaling } = stored;
  const written =
    wrapper && !isSet && rope_parameters ? { ...config, rope_scaling, rope_parameters } : config;
  return {
    family,
    config,
    wrapper,
    assets: new Map(isEdited ? [...others, [CONFIG_FILE, formatJson(written)]] : others),
    quantizationFiles: { inline: inline ?? undefined, beside },
  };
}

/** A config that declares no known family, with what it takes to look further. */
export interface Stranger {
  readonly config: Config;
  readonly isWrapped: boolean;
  readonly quantizationFiles: QuantizationFiles;
  readonly request: ReadRequest;
}

/** Thrown before any weights are fetched. `inspect` goes on from here. */
export class UnknownFamily extends ShardsmithError {
  readonly #stranger: Stranger;

  constructor(stranger: Stranger, features: readonly Unmodelled[]) {
    const { config, request } = stranger;
    const known = request.families.map(({ name }) => name).join(", ");
    const advice =
      features.length > 0
        ? `. ${UNMODELLED}`
        : ` (${known}). \`shardsmith inspect\` names the nearest and what that leaves unexplained. ` +
          "If the model computes the same as one of them, name it with --family; otherwise describe it with --mapping.";
    super("unsupported", unknownFamily(config) + advice, features.map(describeUnmodelled));
    this.#stranger = stranger;
  }

  get stranger(): Stranger {
    return this.#stranger;
  }
}

export function unknownFamily({ model_type: type }: Config): string {
  return `${CONFIG_FILE} has model_type ${JSON.stringify(type ?? null)}, which is not a known family`;
}

/** Why a family cannot hold a model, in the terms of the source's config. */
export function misfits(family: Family, { model, originOf }: Checkpoint): string[] {
  return obstacles(family.config, inFormOf(family, model.spec), originOf).map((obstacle) => {
    const names = family.config.limits.get(obstacle.slice(0, -1))?.names ?? [];
    const fields = SPEC_FIELDS.filter((field) => names.includes(field));
    return fields.length > 0 ? `${obstacle} See ${fields.map(originOf).join(", ")}.` : obstacle;
  });
}

export function requireFamily({ source, families }: WriteRequest): Family {
  if (source.family) return source.family;
  const family = nearestFamily(families, source.model.spec);
  throw new ShardsmithError(
    "bad-config",
    `No Hugging Face family can hold this model; --mapping adds one. In the nearest, ${family.name}:`,
    misfits(family, source),
  );
}

/** The source's assets, with a `config.json` that describes the output. */
export async function configAndAssets(
  family: Family,
  { source, mainDtype, notices }: WriteRequest,
  quantization?: QuantizationFiles,
): Promise<OutputFile[]> {
  const { quantization_config, ...stored } = textConfig((await assetJson(source.assets, CONFIG_FILE)) ?? {});
  const config = {
    ...(await tokenizerKeys(source.assets, source.model.spec.vocab)),
    ...huggingFaceConfig(family, source.model.spec, mainDtype, stored),
    quantization_config: quantization?.inline,
  };
  const others = [...source.assets].filter((asset) => !isQuantizationFile(asset));
  return assetFiles(
    new Map([...others, ...(quantization?.beside ?? []), [CONFIG_FILE, formatJson(config)]]),
    "",
    notices,
  );
}

/** For a format that holds the whole model in one place. */
export function parallelFlags({ layout }: WriteRequest): string[] {
  return [
    ...(["tp", "pp", "vpp", "ep"] as const).filter((size) => layout[size] > 1).map((size) => `--${size}`),
    ...(layout.etp !== layout.tp ? ["--etp"] : []),
    ...(layout.firstStageLayers || layout.lastStageLayers
      ? ["--first-stage-layers and --last-stage-layers"]
      : []),
  ];
}

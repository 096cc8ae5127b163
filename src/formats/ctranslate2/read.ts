import { ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import type { Config } from "../../base/values.js";
import { type ModelBin, type Option, readModelBin } from "../../containers/model-bin.js";
import { readSafetensors } from "../../containers/safetensors.js";
import { readText, withBytes } from "../../io/files.js";
import { UNSHARDED } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import { originOf } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import { wholeModelSite } from "../../mapping/slots.js";
import { LogicalModel } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { foldPacked } from "../../quant/fold.js";
import { readAssetFolder } from "../asset-folder.js";
import { ASSET_FOLDER, type Assets, CONFIG_FILE, isAsset, mergeAssets, readAssets } from "../assets.js";
import { chooseFamily, readDeclared, reportConflicts, withConfigs } from "../declared.js";
import type { Checkpoint, ReadRequest } from "../format.js";
import { Ledger } from "../ledger.js";
import { CTranslate2Adapter } from "./adapter.js";
import { readArchitecture } from "./architecture.js";
import { HEAD, INT8, MODEL_FILE, SOURCE_EMBEDDING, SPECS, UNUSED_FILE } from "./files.js";
import { gatherOptions, isListOption } from "./options.js";
import { isAliased, layerScopes, shownBy, type Variables } from "./shown.js";
import { readVocabulary, tokenIds, VOCABULARY_FILE } from "./vocabulary.js";

export async function openCTranslate2(request: ReadRequest): Promise<Checkpoint> {
  const {
    location: { folder },
    isDropped,
    notices,
  } = request;
  const mapping = await builtInMapping("ctranslate2");
  const settings = parseJsonObject(await readText(await folder.file(CONFIG_FILE)), CONFIG_FILE);
  const stored = await withBytes(await folder.file(MODEL_FILE), (source) =>
    readModelBin(source, isListOption),
  );
  refuseOtherKinds(stored, settings);
  const { variables, options } = withAliases(stored);
  const layers = [...layerScopes(variables, "encoder"), ...layerScopes(variables, "decoder")];
  const norms = [...variables.keys()].flatMap((name) => /^(.*)\/gamma$/.exec(name)?.[1] ?? []);
  const gathered = gatherOptions(options, layers, norms);
  const config = {
    ...gathered,
    shown: shownBy(variables, gathered),
    layer_norm_epsilon: settings.layer_norm_epsilon,
  };

  const assets = await gatherAssets(request);
  const declared = await readDeclared(assets, request);
  const spec = await readArchitecture(mapping.config, config, variables, declared, request);
  reportConflicts(spec, declared, notices);
  const family = chooseFamily(spec, declared, mapping.config, request);
  const vocabulary = await readVocabulary(folder, settings, spec);

  const model = new LogicalModel(spec);
  const { tensors, modules } = foldPacked(
    [...variables.values()].filter(({ name }) => !isRepeat(name, variables, spec)),
    [INT8],
    isDropped,
  );
  const unused = (await folder.has(UNUSED_FILE))
    ? await withBytes(await folder.file(UNUSED_FILE), readSafetensors)
    : [];
  const part = { site: wholeModelSite(spec), tensors: [...tensors, ...unused], where: MODEL_FILE };
  const ledger = new Ledger(mapping.leaveOut, isDropped);
  ledger.addPart(mapping.tensors, model, part);
  await ledger.leaveOutFiles(
    folder,
    (entry) => isAsset(entry) || [MODEL_FILE, UNUSED_FILE, ASSET_FOLDER].includes(entry.name),
  );
  const { weights, leftOut } = ledger.close(model, folder.label);
  return {
    format: "ctranslate2",
    folder,
    layout: UNSHARDED,
    model,
    family,
    assets: assets.has(CONFIG_FILE)
      ? assets
      : withConfigs(assets, family, spec, weights, tokenIds(vocabulary)),
    vocabulary,
    parts: [part],
    weights,
    leftOut,
    originOf: (field) => originOf(mapping.config, field),
    untieHint: "--set shown.tied=false",
    mayBePadded: false,
    quantization: modules.length > 0 ? { modules, cacheScales: new Map() } : undefined,
    deviations: [],
    adapter: () =>
      new CTranslate2Adapter(spec, foldPacked([...variables.values()], [INT8], isDropped).tensors),
  };
}

function refuseOtherKinds(
  { spec, revision, tensors }: ModelBin<StoredTensor>,
  { quantization_type }: Config,
): void {
  const known = Object.values(SPECS).find((kind) => kind.spec === spec);
  const cause = !known
    ? `it is a ${spec}, and only Transformers with a decoder are read`
    : revision > known.revision || revision < 4
      ? `it is revision ${revision} of ${spec}, and 4 to ${known.revision} are read`
      : quantization_type || tensors.some(({ dtype }) => dtype === "int16" || dtype === "int32")
        ? "its weights are int16 or AWQ, and only floats and int8 are read"
        : undefined;
  if (cause)
    throw new ShardsmithError(
      "unsupported",
      `${MODEL_FILE} is not read: ${cause}. Convert the model that it was made from.`,
    );
}

/** Each alias as a variable of its own on the same bytes. The loader aliases the scales with it. */
function withAliases(stored: ModelBin<StoredTensor>): {
  variables: Variables;
  options: ReadonlyMap<string, Option>;
} {
  const [variables, options] = [
    new Map(stored.tensors.map((tensor) => [tensor.name, tensor])),
    new Map(stored.options),
  ];
  for (const [alias, name] of stored.aliases) {
    for (const suffix of ["", INT8.scales.suffix]) {
      const [tensor, option] = [variables.get(name + suffix), options.get(name + suffix)];
      if (tensor) variables.set(alias + suffix, { ...tensor, name: alias + suffix });
      if (option) options.set(alias + suffix, option);
    }
  }
  return { variables, options };
}

/** Whether the spec says that this name is another for a tensor that the model has once. */
function isRepeat(name: string, variables: Variables, spec: ModelSpec): boolean {
  if (name.startsWith(HEAD)) return spec.tied;
  if (name.startsWith(SOURCE_EMBEDDING)) return spec.shared_embedding;
  const first = name.replace(/layer_\d+(?=.*relative_attention_bias$)/, "layer_0");
  return first !== name && isAliased(variables, name, first);
}

/** Ours lie in `hf/`. CTranslate2's converter copies a tokenizer beside the model. */
async function gatherAssets({ location: { folder }, assets: given }: ReadRequest): Promise<Assets> {
  const beside = await readAssets(folder, "", (name) => name !== CONFIG_FILE && !VOCABULARY_FILE.test(name));
  return mergeAssets(mergeAssets(beside, await readAssetFolder(folder)), given);
}

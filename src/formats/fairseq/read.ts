import { sum } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { UNSHARDED } from "../../layout/grid.js";
import { type StoredTensor, sizeOf } from "../../layout/storage.js";
import { originOf } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import { wholeModelSite } from "../../mapping/slots.js";
import { LogicalModel } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { type Assets, CONFIG_FILE, GENERATION_FILE, isAsset, mergeAssets, readAssets } from "../assets.js";
import { chooseFamily, withConfigs } from "../declared.js";
import { type Checkpoint, matrixOf, type ReadRequest, type Vocabulary } from "../format.js";
import { Ledger } from "../ledger.js";
import { readArchitecture } from "./architecture.js";
import { readDictionaries } from "./dictionary.js";
import { findMainFile, gatherExperts, rankFile, readRanks, readState } from "./files.js";
import { storedSettings } from "./settings.js";
import { buildTokenizer, hasOwnTokenizer } from "./tokenizer.js";

/** 0.12.2 keeps zeros under these names for a fast path, and overwrites them when it loads. */
const DECOY = /^encoder\.layers\.\d+\.(in_proj|out_proj|fc[12])_(weight|bias)$/;
const HEAD = "decoder.output_projection.weight";
const TOKEN_IDS = { bos_token_id: 0, pad_token_id: 1, eos_token_id: 2, decoder_start_token_id: 2 };
/** fairseq-generate's own defaults. */
const SEARCH = { num_beams: 5, max_length: 200 };

export async function openFairseq(request: ReadRequest): Promise<Checkpoint> {
  const { folder } = request.location;
  const mapping = await builtInMapping("fairseq");
  const file = await findMainFile(request.location);
  const main = await readState(folder, file);
  const [first] = rankFile(file, 0) ? await readRanks(folder, file, [0]) : [];
  const stored = { ...storedSettings(main.root), ...(first && storedSettings(first.root)) };
  const { settings, spec } = await readArchitecture(mapping.config, stored, main.tensors, file, request);
  const states = [main, ...(first ? await gatherExperts(folder, file, first, spec.experts) : [])];

  const model = new LogicalModel(spec);
  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  const all = states.flatMap(({ tensors }) => tensors);
  const isIdle = ({ name }: StoredTensor): boolean => DECOY.test(name) || isRemovedNorm(name, spec);
  for (const tensor of all.filter(isIdle)) ledger.leaveOut(tensor.name, "unused by fairseq", sizeOf(tensor));
  const part = {
    site: wholeModelSite(spec),
    tensors: withHead(
      all.filter((tensor) => !isIdle(tensor)),
      spec,
      settings,
    ),
    where: file,
  };
  ledger.addPart(mapping.tensors, model, part);
  for (const state of states) for (const name of state.objects) ledger.addObject(name, state.file);
  if (fieldsOf(main.root).get("last_optimizer_state")) {
    const rest = (await folder.file(file)).size - sum(main.tensors.map(sizeOf));
    ledger.leaveOut("last_optimizer_state", "optimizer state", Math.max(0, rest));
  }
  if (request.location.file === undefined)
    await ledger.leaveOutFiles(
      folder,
      (entry) => isAsset(entry) || states.some((state) => state.file === entry.name),
    );
  const { weights, leftOut } = ledger.close(model, folder.label);

  const family = chooseFamily(spec, {}, mapping.config, request);
  const { assets, vocabulary } = await readTokens(settings, spec, request);
  // BART's texts start with <s>, which its decoder was taught to write first.
  const generation = {
    ...SEARCH,
    max_length: Math.min(SEARCH.max_length, spec.context),
    forced_bos_token_id: spec.embedding_norm && spec.norm_after ? 0 : undefined,
  };
  const keys = {
    ...TOKEN_IDS,
    ...(family?.name === "fsmt" && { langs: [settings.source_lang ?? "en", settings.target_lang ?? "en"] }),
  };
  return {
    format: "fairseq",
    folder,
    layout: UNSHARDED,
    model,
    family,
    assets: withConfigs(assets, family, spec, weights, keys, generation),
    vocabulary,
    parts: [part],
    weights,
    leftOut,
    originOf: (field) => originOf(mapping.config, field),
    untieHint: "--set share_all_embeddings=false",
    mayBePadded: false,
    deviations: [],
    adapter: () => logicalAdapter(model, (tensor) => matrixOf(weights, tensor)),
  };
}

function isRemovedNorm(name: string, { norm_after, final_norm, encoder_final_norm }: ModelSpec): boolean {
  if (norm_after) return false;
  return name.startsWith("decoder.layer_norm.")
    ? !final_norm
    : name.startsWith("encoder.layer_norm.") && !encoder_final_norm;
}

/** Before 0.10, a head that is the decoder's embedding has no entry of its own. */
function withHead(
  tensors: readonly StoredTensor[],
  spec: ModelSpec,
  settings: Config,
): readonly StoredTensor[] {
  const hasHead = tensors.some(({ name }) => name === HEAD || name === "decoder.embed_out");
  if (hasHead || spec.tied || settings.share_decoder_input_output_embed === false) return tensors;
  return [
    ...tensors,
    { ...present(tensors.find(({ name }) => name === "decoder.embed_tokens.weight")), name: HEAD },
  ];
}

async function readTokens(
  settings: Config,
  spec: ModelSpec,
  { location, assets: given, notices }: ReadRequest,
): Promise<{ assets: Assets; vocabulary?: Vocabulary }> {
  const found = mergeAssets(await readAssets(location.folder), given);
  const isReady = await hasOwnTokenizer(found);
  // A config that came with another model's tokenizer is that model's.
  const assets = new Map(
    [...found].filter(([name]) => name !== CONFIG_FILE && (isReady || name !== GENERATION_FILE)),
  );
  const dictionaries = await readDictionaries(assets, settings, spec);
  if (!dictionaries) return { assets };
  const built = isReady ? undefined : await buildTokenizer({ ...dictionaries, assets, settings, notices });
  const blanked = (tokens: readonly string[]): string[] => tokens.with(1, "<blank>");
  const [source, target] = [built?.tokens ?? dictionaries.source, built?.tokens ?? dictionaries.target];
  return {
    assets: built?.assets ?? assets,
    vocabulary: {
      ...{ source: blanked(source), target: blanked(target), bos: "<s>", eos: "</s>", unknown: "<unk>" },
      ...{ start: "</s>", addsSourceBos: false, addsSourceEos: built?.tokens === undefined },
    },
  };
}

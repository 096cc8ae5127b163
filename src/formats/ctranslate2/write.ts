// A folder that CTranslate2's Translator or Generator loads, with the Hugging Face files in hf/.

import { refuseIfAny } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { layOutModelBin } from "../../containers/model-bin.js";
import { wholeFile } from "../../containers/output.js";
import { layOutSafetensors } from "../../containers/safetensors.js";
import type { TensorHeader } from "../../layout/storage.js";
import { messagesFor, obstacles, writeConfig } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import { slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";
import { hasEncoder, layersOf, stacksOf } from "../../model/stacks.js";
import { layOutAssetFolder } from "../asset-folder.js";
import { ASSET_FOLDER, CONFIG_FILE } from "../assets.js";
import type { Output, WriteRequest } from "../format.js";
import { parallelFlags } from "../hf-config.js";
import { chooseConvention, packSlots } from "../packer.js";
import { vocabularyOf } from "../vocabulary.js";
import { EMBEDDING, HEAD, INT8, MODEL_FILE, SOURCE_EMBEDDING, SPECS, UNUSED_FILE } from "./files.js";
import { spreadOptions } from "./options.js";
import { tokenSettings, vocabularyFiles } from "./vocabulary.js";

export async function layOutCTranslate2(request: WriteRequest): Promise<Output> {
  const { source, notices } = request;
  const { spec } = source.model;
  const mapping = await builtInMapping("ctranslate2");
  refuseIfAny(
    "bad-layout",
    "A CTranslate2 model has no parallel layout: the engine splits it as it loads. Leave these out:",
    parallelFlags(request),
  );
  const limits = messagesFor(mapping.config.limits, spec);
  refuseIfAny(
    "bad-config",
    `CTranslate2 cannot hold this model${source.family ? ` (${source.family.name})` : ""}. If a setting may change, override it with --set. Otherwise write --to hf:`,
    limits.length > 0 ? limits : obstacles(mapping.config, spec, source.originOf),
  );
  notices.push(...messagesFor(mapping.config.notices, spec));

  const convention = chooseConvention("ctranslate2", { int8: () => INT8 }, request);
  const packing = packSlots(
    slotsToWrite(mapping.tensors, source.model, wholeModelSite(spec)),
    convention,
    request,
  );
  const isUnused = ({ name }: TensorHeader): boolean => name.startsWith("unused/");
  const headers = packing.headers.flat().filter((header) => !isUnused(header));
  const unused = layOutSafetensors(UNUSED_FILE, packing.headers.flat().filter(isUnused));
  const norms = headers.flatMap(({ name }) => /^(.*)\/gamma$/.exec(name)?.[1] ?? []);
  const config = writeConfig(mapping.config, spec);
  const { file, tensors } = layOutModelBin(MODEL_FILE, {
    ...SPECS[hasEncoder(spec) ? "translator" : "generator"],
    options: spreadOptions(config, spec, norms),
    tensors: headers,
    aliases: aliasesOf(spec),
  });
  const vocabulary = await vocabularyOf(source, notices);
  const settings = {
    ...tokenSettings(vocabulary, spec),
    layer_norm_epsilon: config.layer_norm_epsilon,
    multi_query_attention: spec.kv_heads !== spec.heads,
  };
  return {
    files: [
      file,
      wholeFile(CONFIG_FILE, formatJson(settings)),
      ...(unused.tensors.length > 0 ? [unused.file] : []),
      ...vocabularyFiles(vocabulary, spec),
      ...(await layOutAssetFolder(source.assets, notices)),
    ],
    ...packing.bind([...tensors, ...unused.tensors]),
    advice: [
      `ctranslate2.${hasEncoder(spec) ? "Translator" : "Generator"} loads this folder, and its ${ASSET_FOLDER}/ has the tokenizer's files.`,
    ],
  };
}

/** The loader gives an alias its variable's scales too. */
function aliasesOf(spec: ModelSpec): Map<string, string> {
  const bias = (stack: string, layer: number): string =>
    `${stack}/layer_${layer}/self_attention/relative_attention_bias`;
  const biases = (spec.positions === "relative" ? stacksOf(spec) : []).flatMap((stack) =>
    layersOf(spec, stack)
      .slice(1)
      .map((_, i) => [bias(stack, i + 1), bias(stack, 0)] as const),
  );
  return new Map([
    ...(spec.tied ? [[HEAD, EMBEDDING] as const] : []),
    ...(spec.shared_embedding ? [[SOURCE_EMBEDDING, EMBEDDING] as const] : []),
    ...biases,
  ]);
}

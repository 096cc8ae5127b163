// Takes the text model out of a multimodal wrapper: its tensors, under their plain names, and what describes them.
import { groupBy, sum, unique } from "../../base/collections.js";
import { refuseIfAny } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { formatBytes, globMatcher, plural, shellWords } from "../../base/text.js";
import { type Config, isConfig, type Value } from "../../base/values.js";
import { type StoredTensor, sizeOf } from "../../layout/storage.js";
import type { Family } from "../../mapping/load.js";
import type { Wrapper } from "../../mapping/wrapper.js";
import type { Role } from "../../model/roles.js";
import { type Assets, assetJson, CONFIG_FILE } from "../assets.js";
import type { LeftOut, QuantizationFiles, ReadRequest } from "../format.js";
import type { SettledConfig } from "../hf-config.js";

export interface TextModel extends SettledConfig {
  readonly stored: readonly StoredTensor[];
  /** Takes plain names. */
  readonly isDropped: (name: string) => boolean;
  /** The wrapper's other tensors and files. */
  readonly setAside: readonly LeftOut[];
}

const moduleOf = ({ tensors }: Family, role: Role): string =>
  tensors.find(({ parts }) => parts.includes(role))?.name ?? role;

/** From each stored name of the text model to its plain one. The body lies wherever the embedding does. */
export function textNames(
  family: Family,
  names: readonly string[],
): { body: string; plain: Map<string, string> } {
  const embedding = `${moduleOf(family, "embedding").replace(family.prefix, "")}.`;
  const head = `${moduleOf(family, "head")}.`;
  const startsBefore = (module: string): string[] =>
    unique(
      names
        .filter((name) => `.${name}`.includes(`.${module}`))
        .map((name) => name.slice(0, `.${name}`.indexOf(`.${module}`))),
    );
  const count = (start: string): number => names.filter((name) => name.startsWith(start)).length;
  const [body = ""] = startsBefore(embedding).sort((a, b) => count(b) - count(a));
  if (body === "") return { body: family.prefix, plain: new Map(names.map((name) => [name, name])) };
  const [outer = ""] = startsBefore(head)
    .filter((start) => body.startsWith(start))
    .sort()
    .reverse();
  const entries = names.flatMap((name): [string, string][] => {
    if (name.startsWith(outer + head)) return [[name, name.slice(outer.length)]];
    return name.startsWith(body) ? [[name, family.prefix + name.slice(body.length)]] : [];
  });
  return { body, plain: new Map(entries) };
}

/** Any other model is returned as it is. */
export async function extractText(
  settled: SettledConfig,
  all: readonly StoredTensor[],
  { isDropped, overrides, notices }: ReadRequest,
): Promise<TextModel> {
  const { family, wrapper } = settled;
  if (!wrapper) return { ...settled, stored: all, isDropped, setAside: [] };
  const { body, plain } = textNames(
    family,
    all.map(({ name }) => name),
  );
  const others = all.filter(({ name }) => !plain.has(name));
  refuseOthers(
    wrapper,
    family,
    others.filter(({ name }) => !isDropped(name)),
    body,
  );
  if (body !== family.prefix)
    notices.push(
      `The text model is taken out of ${wrapper.type}: ${body}* is called ${family.prefix}* from here on.`,
    );

  const stored = all.flatMap((tensor) => {
    const name = plain.get(tensor.name);
    return name === undefined ? [] : [{ ...tensor, name }];
  });
  const dropped = new Set([...plain].filter(([name]) => isDropped(name)).map(([, name]) => name));
  const hasHead = stored.some(({ name }) => name.startsWith(`${moduleOf(family, "head")}.`));
  const isSettled = Object.keys(overrides).some((key) => key.endsWith("tie_word_embeddings"));
  // Where the two configs disagree, the files show which of them counted.
  const tie = !isSettled && wrapper.ties.includes(!hasHead) ? { tie_word_embeddings: !hasHead } : {};
  const assets = await textAssets(settled.assets);
  return {
    ...settled,
    config: { ...settled.config, ...tie },
    assets: new Map([
      ...assets,
      [CONFIG_FILE, formatJson({ ...(await assetJson(assets, CONFIG_FILE)), ...tie })],
    ]),
    quantizationFiles: await withPlainNames(settled.quantizationFiles, body, family),
    stored,
    isDropped: (name) => dropped.has(name) || isDropped(name),
    setAside: [
      ...others.map((tensor) => ({ name: tensor.name, kind: "dropped", bytes: sizeOf(tensor) })),
      ...[...settled.assets.keys()]
        .filter(isProcessorFile)
        .map((name) => ({ name, kind: "processor file", bytes: 0 })),
    ],
  };
}

function refuseOthers(wrapper: Wrapper, family: Family, others: readonly StoredTensor[], body: string): void {
  const groups = [...groupBy(others, ({ name }) => widestGlob(name, body))];
  const flags = shellWords(groups.flatMap(([glob]) => ["--drop", glob]));
  refuseIfAny(
    "tensor-mismatch",
    `This ${wrapper.type} model wraps a ${family.name} text model, and only that can be converted. To extract it, pass ${flags}, which leaves out:`,
    groups.map(
      ([glob, tensors]) =>
        `${glob}: ${plural(tensors.length, "tensor")}, ${formatBytes(sum(tensors.map(sizeOf)))}`,
    ),
  );
}

/** The name's outermost module that does not hold the text model. */
function widestGlob(name: string, body: string): string {
  const words = name.split(".");
  const depth = 1 + words.findIndex((word, i) => word !== body.split(".")[i]);
  return depth === words.length ? name : `${words.slice(0, depth).join(".")}.*`;
}

const [TEMPLATE, PROCESSOR_TEMPLATE, TOKENIZER_CONFIG] = [
  "chat_template.jinja",
  "chat_template.json",
  "tokenizer_config.json",
];
const isProcessorFile = globMatcher(["*processor_config.json", PROCESSOR_TEMPLATE]);

/** Without what would make a loader look for images. The processor's chat template goes to the tokenizer, if that has none. */
async function textAssets(assets: Assets): Promise<Assets> {
  const kept = new Map([...assets].filter(([name]) => !isProcessorFile(name)));
  const { processor_class, ...tokenizer } = (await assetJson(assets, TOKENIZER_CONFIG)) ?? {};
  if (processor_class != null) kept.set(TOKENIZER_CONFIG, formatJson(tokenizer));
  const template = (await assetJson(assets, PROCESSOR_TEMPLATE))?.chat_template;
  if (typeof template === "string" && !kept.has(TEMPLATE) && tokenizer.chat_template == null)
    kept.set(TEMPLATE, template);
  return kept;
}

/** The text model as quantizers name it, which need not be as the files do. In a pattern, its dots may be escaped. */
const TEXT_MODULE = /(?:model\\?\.)?(?:language_model|text_model)\\?\.(?:model(?:\\?\.|$))?/;

/** A quantization config lists modules by name, and one that a loader does not find there is taken to be quantized. */
async function withPlainNames(
  { inline, beside }: QuantizationFiles,
  body: string,
  family: Family,
): Promise<QuantizationFiles> {
  const head = moduleOf(family, "head");
  const rename = (name: string): string =>
    name.startsWith(body) && !name.includes(head)
      ? family.prefix + name.slice(body.length)
      : name.replace(TEXT_MODULE, name.includes(head) ? "" : family.prefix);
  const inConfig = (config: Config): Config =>
    Object.fromEntries(Object.entries(config).map(([key, value]) => [rename(key), inValue(value ?? null)]));
  const inValue = (value: Value): Value => {
    if (Array.isArray(value)) return value.map(inValue);
    return isConfig(value) ? inConfig(value) : typeof value === "string" ? rename(value) : value;
  };
  const files = [...beside.keys()].map(
    async (name) => [name, formatJson(inConfig((await assetJson(beside, name)) ?? {}))] as const,
  );
  return {
    inline: inline === undefined ? undefined : inValue(inline),
    beside: new Map(await Promise.all(files)),
  };
}

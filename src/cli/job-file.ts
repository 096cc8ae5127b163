// `--config job.yaml`: a command's options in a file. Each value goes through the parser of its flag.
import { readFile, stat } from "node:fs/promises";
import { InvalidArgumentError, type Option } from "commander";
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, type Node, type YAMLMap } from "yaml";
import { refuseIfAny, ShardsmithError } from "../base/errors.js";
import { requireWithin } from "../base/limits.js";
import type { Rule } from "../base/rules.js";
import { suggestion, textOf } from "../base/text.js";
import { parseYamlDocument } from "../base/yaml.js";
import { orAbsent } from "../io/folder.js";
import { isRepeatable } from "./flags.js";

const FORMAT_VERSION = 1;

type Values = Record<string, unknown>;

/** A problem with one node of the file. */
class Misfit extends Error {
  constructor(
    readonly node: unknown,
    message: string,
  ) {
    super(message);
  }
}

/** `max-shard-size`, `max_shard_size`, `maxShardSize` and `--max-shard-size` are one key. */
const plainKey = (key: string): string => key.replace(/[-_]/g, "").toLowerCase();

export async function readJobFile(
  path: string,
  flags: readonly Option[],
  rules: Readonly<Record<string, Rule>>,
): Promise<Values> {
  const text = await readYamlText(path);
  const document = parseYamlDocument(text, {});
  const at = (offset: number): string => `${path}:${text.slice(0, offset).split("\n").length}`;
  const summary = `${path} is not a valid job file:`;
  refuseIfAny(
    "bad-option",
    summary,
    document.errors.map(({ pos, message }) => `${at(pos[0])}: ${message}.`),
  );
  const { contents } = document;
  if (!isMap(contents)) {
    refuseIfAny(
      "bad-option",
      summary,
      contents ? [`${at(0)}: It should have an option on each line, such as "to: megatron".`] : [],
    );
    return {};
  }
  const [values, problems]: [Values, string[]] = [{}, []];
  for (const { key, value } of contents.items) {
    try {
      readEntry(document, key, value, flags, rules, values);
    } catch (error) {
      if (!(error instanceof Misfit)) throw error;
      problems.push(`${at((isNode(error.node) && error.node.range?.[0]) || 0)}: ${error.message}`);
    }
  }
  refuseIfAny("bad-option", summary, problems);
  return values;
}

async function readYamlText(path: string): Promise<string> {
  const stats = await orAbsent(stat(path));
  if (!stats || stats.isDirectory()) throw new ShardsmithError("not-found", `There is no job file ${path}.`);
  requireWithin("yamlBytes", stats.size, path);
  return textOf(await readFile(path), path).replace(/\r\n?/g, "\n");
}

function readEntry(
  document: Document,
  key: unknown,
  stored: unknown,
  flags: readonly Option[],
  rules: Readonly<Record<string, Rule>>,
  values: Values,
): void {
  const name = isScalar(key) ? String(key.value) : "";
  const resolve = (node: unknown): unknown => (isAlias(node) ? node.resolve(document) : node);
  const node = resolve(stored);
  if (plainKey(name) === "version") {
    if (isScalar(node) && Number(node.value) === FORMAT_VERSION) return;
    throw new Misfit(key, `This release reads job files of version ${FORMAT_VERSION}.`);
  }
  const flag = flags.find((one) => spellingsOf(one).includes(plainKey(name)));
  if (!flag) throw new Misfit(key, `${name} is not an option of this command.${adviceFor(name, flags)}`);
  const option = flag.attributeName();
  if (option in values) throw new Misfit(key, `${name} is given twice.`);
  if (!isNode(node) || (isScalar(node) && node.value === null)) return;

  const isNegated = flag.negate && plainKey(name) === plainKey(flag.name());
  const value = flag.required ? argumentOf(flag, node, resolve) : switchOf(name, node) !== isNegated;
  const rule = rules[option];
  if (rule && value !== undefined && !rule.accepts(value))
    throw new Misfit(key, `${name} must be ${rule.expected}, not ${String(value) || "empty"}.`);
  values[option] = value;
}

function adviceFor(name: string, flags: readonly Option[]): string {
  if (/^(src|source|input|dst|destination|output|a|b)$/i.test(name))
    return " The checkpoints are named on the command line.";
  const names = flags.map((flag) => flag.name());
  return suggestion(name.replaceAll("_", "-"), names);
}

function spellingsOf(flag: Option): string[] {
  return [flag.long, flag.short, flag.attributeName()].flatMap((spelling) =>
    spelling ? [plainKey(spelling)] : [],
  );
}

function switchOf(name: string, node: Node): boolean {
  const word = isScalar(node) ? String(node.value).toLowerCase() : "";
  if (/^(true|yes|on|false|no|off)$/.test(word)) return /^(true|yes|on)$/.test(word);
  throw new Misfit(node, `${name} must be true or false.`);
}

/** As if each item had been typed behind the flag. */
function argumentOf(flag: Option, node: Node, resolve: (node: unknown) => unknown): unknown {
  if (!isScalar(node) && !isRepeatable(flag)) throw new Misfit(node, `${flag.name()} takes one value.`);
  const words =
    isMap(node) && flag.name() === "set"
      ? assignments(node, resolve)
      : (isSeq(node) ? node.items : [node]).map((item) => wordOf(resolve(item)));
  try {
    return words.reduce<unknown>(
      (earlier, word) => (flag.parseArg ? flag.parseArg(word, earlier) : word),
      undefined,
    );
  } catch (error) {
    throw error instanceof InvalidArgumentError
      ? new Misfit(node, `${flag.name()}: ${error.message}`)
      : error;
  }
}

/** As it was written, so that a prompt of `1.50` or a folder `007` is not taken for a number. */
function wordOf(node: unknown): string {
  if (isScalar(node)) return node.source ?? String(node.value);
  throw new Misfit(node, "A single value should stand here.");
}

function assignments({ items }: YAMLMap, resolve: (node: unknown) => unknown): string[] {
  return items.map(({ key, value }) => {
    const node = resolve(value);
    // A plain word may be Python's `None`, and `1.0` must stay a float.
    const isWord =
      isScalar(node) &&
      node.type === "PLAIN" &&
      (typeof node.value === "string" || /^-?\d+\.\d+$/.test(wordOf(node)));
    return `${wordOf(key)}=${isWord ? wordOf(node) : JSON.stringify(node ?? null)}`;
  });
}

// A PEFT adapter. Its names are those of transformers, so the family's mapping places it on a base of any format.
import { groupBy, product } from "../../base/collections.js";
import { present, ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import { readText } from "../../io/files.js";
import type { Location } from "../../io/locate.js";
import { band, transposed } from "../../layout/matrix.js";
import type { StoredTensor } from "../../layout/storage.js";
import { type Candidate, candidates, wholeModelSite } from "../../mapping/slots.js";
import type { Lora, LoraLedger } from "../lora.js";
import { TOKENIZER_FILE } from "../tokenizer.js";
import { ADAPTER_CONFIG, type PeftConfig, readPeftConfig } from "./lora-config.js";
import { readWeightFiles } from "./weight-files.js";

/** In PEFT's order of preference. */
const WEIGHT_FILES = ["adapter_model.safetensors", "adapter_model.bin"];
const WRAPPER = /^base_model\.model\./;
/** The module, a `.base_layer` for each wrapper around this one, and the factor. */
const FACTOR = /^(.+?)((?:\.base_layer)*)\.lora_(?:([AB])\.weight|embedding_([AB]))$/;
const INNER_MODULE = /\.(base_layer|original_module|modules_to_save)(?=\.)/g;
/** Before it, A and B of a stack of experts had each other's sides. */
const FIRST_WITH_EXPERT_LAYOUT = "0.19.1";

export async function readPeftLora(
  { folder, file }: Location,
  ledger: LoraLedger,
  notices: string[],
): Promise<Lora> {
  if (!(await folder.has(ADAPTER_CONFIG))) {
    throw new ShardsmithError(
      "unknown-format",
      `--lora ${folder.label} is not an adapter. PEFT needs ${ADAPTER_CONFIG}, and Megatron-Bridge a checkpoint with run_config.yaml.`,
    );
  }
  const text = await readText(await folder.file(ADAPTER_CONFIG));
  const config = readPeftConfig(parseJsonObject(text, ADAPTER_CONFIG), folder.label);
  const absent = await folder.missing(WEIGHT_FILES);
  const where = file && file !== ADAPTER_CONFIG ? file : WEIGHT_FILES.find((name) => !absent.includes(name));
  if (!where) throw new ShardsmithError("not-found", `${folder.label} has no ${WEIGHT_FILES.join(" or ")}.`);

  const { tensors, objects } = await readWeightFiles(folder, where);
  for (const { name } of objects) if (!ledger.setAside(name, 0)) ledger.addSurplus(name);
  new Placer(ledger, config, tensors).place(ledger.keep(tensors));
  if (await folder.has(TOKENIZER_FILE)) {
    notices.push(`The adapter has a tokenizer of its own. It is used only with --assets ${folder.label}.`);
  }
  return ledger.close(folder, tensors, where);
}

const isOld = (version: string | undefined): boolean =>
  version?.localeCompare(FIRST_WITH_EXPERT_LAYOUT, "en", { numeric: true }) === -1;

const moduleOf = (parameter: string): string => parameter.slice(0, parameter.lastIndexOf("."));

class Placer {
  /** The model's parameters by their names in transformers, and by those of their modules. */
  private readonly parameters: ReadonlyMap<string, Candidate>;
  private readonly modules: ReadonlyMap<string, [string, Candidate][]>;
  private readonly adapted = new Set<Candidate>();
  private readonly saved = new Set<Candidate>();
  private readonly transposedStacks: { name: string; isSquare: boolean }[] = [];

  constructor(
    private readonly ledger: LoraLedger,
    private readonly config: PeftConfig,
    tensors: readonly StoredTensor[],
  ) {
    const { model, base } = ledger;
    if (!base.family) {
      throw new ShardsmithError(
        "unsupported",
        `No Hugging Face family describes ${base.folder.label}, so a PEFT adapter's names have no meaning. --mapping adds one.`,
      );
    }
    const { prefix, tensors: rules } = base.family;
    const all = [...candidates(rules, model, wholeModelSite(model.spec))];
    // An adapter of the model without its head has names without the prefix.
    const short = (name: string): string => (name.startsWith(prefix) ? name.slice(prefix.length) : name);
    const bodies = new Set(
      all.filter(({ name }) => name !== short(name)).map(({ name }) => short(name).split(".")[0]),
    );
    const isHeadless = tensors.some(({ name }) => bodies.has(name.replace(WRAPPER, "").split(".")[0]));
    this.parameters = new Map(all.map((one) => [isHeadless ? short(one.name) : one.name, one]));
    this.modules = groupBy(this.parameters, ([name]) => moduleOf(name));
  }

  place(tensors: readonly StoredTensor[]): void {
    const factors = tensors.filter(({ name }) => FACTOR.test(name));
    const pairs = groupBy(factors, ({ name }) => name.replace(/[AB](\.weight)?$/, "?$1"));
    for (const [pattern, pair] of pairs) {
      const names = ["A", "B"].map((side) => pattern.replace(/\?(\.weight)?$/, `${side}$1`));
      const [a, b] = names.map((name) => pair.find((tensor) => tensor.name === name));
      if (a && b) this.placeFactors(a, b);
      else this.ledger.report(`${names[a ? 1 : 0]} is missing beside ${names[a ? 0 : 1]}.`);
    }
    for (const tensor of tensors) if (!FACTOR.test(tensor.name)) this.placeSaved(tensor);
    this.requireTransposedLayout();
    this.reportMissing();
  }

  private placeFactors(a: StoredTensor, b: StoredTensor): void {
    const [, module = "", wrappers = "", , embeddingSide] = FACTOR.exec(a.name.replace(WRAPPER, "")) ?? [];
    const target = this.targetsIn(module).at(-wrappers.split(".").length);
    if (!target) {
      if (this.modules.has(module)) this.ledger.report(`${a.name} is no target of ${ADAPTER_CONFIG}.`);
      else for (const { name } of [a, b]) this.ledger.addSurplus(name);
      return;
    }
    const [key, candidate] = target;
    this.adapted.add(candidate);
    const slot = candidate.slot();
    const plane = slot.shape.slice(slot.stackRank);
    const [rows = 0, cols = 0] = slot.transposed ? plane.toReversed() : plane;
    const { rank, scale } = this.config.factorsOf(key);
    const count = product(candidate.stack);
    if (slot.stackRank > 0 && slot.transposed)
      this.transposedStacks.push({ name: a.name, isSquare: rows === cols });
    else if (slot.stackRank > 0) this.requireExpertLayout(a, rows === cols);

    // An embedding's input is the token, and the factors of a parameter that is one matrix follow the way it is stored.
    const isTurned =
      embeddingSide !== undefined || (slot.transposed && key !== module && slot.stackRank === 0);
    const [inputs, outputs] = isTurned ? [rows, cols] : [cols, rows];
    const [ofA] = this.ledger.factor(a, [rank * count, inputs]) ?? [];
    const [ofB] = this.ledger.factor(b, [outputs, rank * count]) ?? [];
    if (!ofA || !ofB) return;
    // Experts lie one below the other in A, and take turns along the columns of B.
    this.ledger.addUpdates(a.name, slot, (expert) =>
      isTurned
        ? { b: transposed(ofA), a: transposed(ofB), scale }
        : { b: ofB, a: band(ofA, expert * rank, rank), scale, columns: { first: expert, step: count } },
    );
  }

  /** What PEFT wraps in a module, from the inside out, each with the name that patterns are matched with. */
  private targetsIn(module: string): [key: string, candidate: Candidate][] {
    return (this.modules.get(module) ?? []).flatMap(([name, candidate]): [string, Candidate][] => {
      const { isVector, layer } = present(candidate.planes()[0]?.[0]);
      if (isVector) return [];
      if (this.config.targetsParameter(name)) return [[name, candidate]];
      const isTarget = this.config.targetsModule(module, layer) || this.followsEmbedding(candidate);
      return isTarget && name.endsWith(".weight") ? [[module, candidate]] : [];
    });
  }

  /** Without a version, the shapes tell the two layouts apart unless the matrices are square. */
  private requireExpertLayout({ name }: StoredTensor, isSquare: boolean): void {
    const { version } = this.config;
    if (!isOld(version) && (version !== undefined || !isSquare)) return;
    throw new ShardsmithError(
      "unsupported",
      `${name} adapts fused experts, which PEFT laid out differently before ${FIRST_WITH_EXPERT_LAYOUT}, ` +
        `and peft_version is ${version ?? "absent"}. Merge it with the PEFT that saved it.`,
    );
  }

  /**
   * Experts that are stored [in, out] kept their layout, unless a new PEFT ran on a transformers that does not mark them
   * as transposed. Any stack that is not square shows that by its shapes.
   */
  private requireTransposedLayout(): void {
    const [{ version }, [first]] = [this.config, this.transposedStacks];
    if (!first || version === undefined || isOld(version)) return;
    if (this.transposedStacks.some(({ isSquare }) => !isSquare)) return;
    throw new ShardsmithError(
      "unsupported",
      `${first.name} adapts square experts, whose factors PEFT ${version} lays out one way under transformers 4 and ` +
        "another under 5, and no other tensor tells which. Merge it with the PEFT that saved it.",
    );
  }

  private placeSaved(stored: StoredTensor): void {
    const name = stored.name.replace(WRAPPER, "").replace(INNER_MODULE, "");
    const candidate = this.parameters.get(name);
    if (!candidate) {
      this.ledger.addSurplus(stored.name);
      return;
    }
    const isCopy = !/\.(base_layer|original_module)\./.test(stored.name) && this.isCopied(name, candidate);
    if (isCopy) this.saved.add(candidate);
    this.ledger.addSaved(stored, candidate.slot(), isCopy);
  }

  private isCopied(name: string, candidate: Candidate): boolean {
    if (this.config.mayBeCopied(moduleOf(name))) return true;
    const isCopiedEmbedding = ([other, one]: [string, Candidate]): boolean =>
      one.roles.includes("embedding") && this.isCopied(other, one);
    return this.followsEmbedding(candidate) && [...this.parameters].some(isCopiedEmbedding);
  }

  private followsEmbedding({ roles }: Candidate): boolean {
    return this.config.keepsTies && this.ledger.base.model.spec.tied && roles.includes("head");
  }

  /** An adapter of a shallower model fits in every tensor that it has. */
  private reportMissing(): void {
    const { adapted, saved, config, ledger } = this;
    // transformers does not build the layers for multi-token prediction, so PEFT never sees them.
    const isBuilt = ({ layers: [layer = 0] }: Candidate): boolean => layer < ledger.model.spec.layers;
    // A family may have several names for a role. Those that the adapter has used are its own.
    const rules = new Set([...adapted].map(({ rule }) => rule));
    for (const module of this.modules.keys()) {
      for (const [key, candidate] of this.targetsIn(module)) {
        if (!rules.has(candidate.rule) || adapted.has(candidate) || !isBuilt(candidate)) continue;
        ledger.report(`${ADAPTER_CONFIG} targets ${key}, but its lora_A and lora_B are missing.`);
      }
    }
    const supplied = new Set([...saved].flatMap((candidate) => candidate.planes().flat()));
    for (const [name, candidate] of this.parameters) {
      if (
        !config.isCopied(moduleOf(name)) ||
        !isBuilt(candidate) ||
        candidate
          .planes()
          .flat()
          .every((one) => supplied.has(one))
      )
        continue;
      ledger.report(`${name} is among the modules_to_save, but is missing.`);
    }
  }
}

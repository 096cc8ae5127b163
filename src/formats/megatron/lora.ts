// A Megatron-Bridge adapter: a torch_dist checkpoint that holds only the factors, beside the names of their modules.
import { posix } from "node:path";
import { groupBy, range } from "../../base/collections.js";
import { present, ShardsmithError } from "../../base/errors.js";
import { globMatcher } from "../../base/text.js";
import { locateDcpTensors, readDcpIndex } from "../../containers/dcp/read.js";
import { readText } from "../../io/files.js";
import type { Location } from "../../io/locate.js";
import { band, type Matrix, stackRows } from "../../layout/matrix.js";
import type { StoredTensor } from "../../layout/storage.js";
import { builtInMapping } from "../../mapping/load.js";
import type { TensorRule } from "../../mapping/mapping.js";
import { type Candidate, candidates, wholeModelSite } from "../../mapping/slots.js";
import { type LogicalModel, type Role, scopeOf } from "../../model/roles.js";
import type { Lora, LoraLedger } from "../lora.js";
import { RUN_CONFIG } from "./args.js";
import { findIteration } from "./directory.js";
import { type BridgeConfig, readBridgeConfig } from "./lora-config.js";

/** The module, and the part of it that a canonical adapter is for. */
const FACTOR = /^(.+)\.adapter\.(?:adapter_(q|k|v|gate|up)\.)?linear_(?:in|out)\.weight$/;
const EXPERT_FC2 = /\.experts\..*linear_fc2\.adapter\./;

export async function readBridgeLora(
  location: Location,
  ledger: LoraLedger,
  notices: string[],
): Promise<Lora> {
  const { folder, directory } = await findIteration(location.folder, undefined, notices);
  const inside = (name: string): string => posix.join(directory, name);
  const [absent] = await folder.missing([RUN_CONFIG, "metadata.json", ".metadata"].map(inside));
  if (absent !== undefined) {
    throw new ShardsmithError(
      "unknown-format",
      `--lora ${location.folder.label} is not a Megatron-Bridge adapter in torch_dist: it has no ${absent}.`,
    );
  }
  const text = await readText(await folder.file(inside(RUN_CONFIG)));
  const config = await readBridgeConfig(text, location.folder.label, ledger.model.spec);
  for (const misfit of config.misfits) ledger.report(misfit);

  const mapping = await builtInMapping("megatron");
  const kinds = Object.entries(mapping.leaveOut).map(([glob, kind]) => ({
    matches: globMatcher([glob]),
    kind,
  }));
  const kindOf = (name: string): string | undefined => kinds.find(({ matches }) => matches(name))?.kind;
  const index = await readDcpIndex(folder, directory);
  for (const name of new Set([...index.objects.keys()].map((key) => key.replace(/\/shard_[\d._]+$/, "")))) {
    if (name !== "common_state" && !ledger.setAside(name, 0, kindOf(name))) ledger.addSurplus(name);
  }
  const tensors = await locateDcpTensors(folder, ledger.keep(index.tensors, kindOf));

  const modules = modulesOf(mapping.tensors, ledger.model, tensors);
  for (const [stem, pair] of groupBy(tensors, ({ name }) => name.replace(/(in|out)\.weight$/, ""))) {
    const [, module, part] = FACTOR.exec(present(pair[0]).name) ?? [];
    const candidate = modules.get(`${module}.weight ${part ?? ""}`);
    const [a, b] = ["in", "out"].map((side) => pair.find(({ name }) => name === `${stem}${side}.weight`));
    if (!candidate) for (const { name } of pair) ledger.addSurplus(name);
    else if (a && b) placeFactors(ledger, config, candidate, [a, b], part !== undefined);
    else ledger.report(`${stem}${a ? "out" : "in"}.weight is missing beside ${(a ?? b)?.name}.`);
  }
  if (config.shardsOf(true) > 1 && tensors.some(({ name }) => EXPERT_FC2.test(name))) {
    notices.push(
      "The experts' linear_fc2 adapters were trained with expert tensor parallelism, under which Bridge's " +
        "ParallelLinearAdapter does not sum A·x over the ranks. B·A is merged, so check the merged model's quality.",
    );
  }
  return ledger.close(folder, tensors, inside(".metadata"));
}

/** Every matrix that can have an adapter, whole and part by part, with its layers stacked and numbered. */
function modulesOf(
  rules: readonly TensorRule[],
  model: LogicalModel,
  tensors: readonly StoredTensor[],
): Map<string, Candidate> {
  const { spec } = model;
  const headRows = tensors.find(({ name }) => name === "output_layer.adapter.linear_out.weight")?.shape[0];
  const variables = { padded_vocab: Math.max(spec.vocab, headRows ?? 0), etp: 1 };
  const forms = new Set(spec.sparse).size === 1 ? [false, true] : [false];
  const entries = (some: readonly TensorRule[], isPart: boolean): [string, Candidate][] =>
    forms
      .flatMap((stackLayers) => [
        ...candidates(some, model, { ...wholeModelSite(spec), stackLayers, variables }),
      ])
      .filter((candidate) => !candidate.planes()[0]?.[0]?.isVector)
      .map((one) => [`${one.name} ${isPart ? one.roles[0]?.split(".").at(-1) : ""}`, one]);
  const parts = rules.flatMap((rule) =>
    rule.parts.length > 1 ? rule.parts.map((role: Role) => ({ ...rule, parts: [role] })) : [],
  );
  return new Map([...entries(rules, false), ...entries(parts, true)]);
}

function placeFactors(
  ledger: LoraLedger,
  config: BridgeConfig,
  candidate: Candidate,
  [a, b]: readonly [StoredTensor, StoredTensor],
  isPart: boolean,
): void {
  const { stack, roles, experts, name } = candidate;
  const [isExpert, isFc1] = [scopeOf(present(roles[0])) === "expert", name.includes("linear_fc1")];
  const slot = candidate.slot();
  const [rows = 0, cols = 0] = slot.shape.slice(slot.stackRank);
  const rank = config.rankOf(isExpert, isFc1);
  // A factor that all experts share may lack their axis.
  const stacks = isExpert && stack.length > 0 ? [stack, stack.slice(0, -1)] : [stack];
  const factor = (stored: StoredTensor, plane: number[]): ((index: number) => Matrix) | undefined => {
    const planes = ledger.factor(stored, ...stacks.map((axes) => [...axes, ...plane]));
    const sharers = stored.shape.length - 2 < stack.length ? experts.length : 1;
    return planes && ((index) => present(planes[Math.floor(index / sharers)]));
  };
  const [ofA, ofB] = [factor(a, [rank, cols]), factor(b, [rows, rank])];
  const shards = isPart && isFc1 && ledger.model.spec.gated ? config.shardsOf(isExpert) : 1;
  if (shards > 1 && rows % (2 * shards) !== 0) {
    ledger.report(`${b.name} has ${rows} rows, which ${shards} ranks cannot have saved in equal halves.`);
  } else if (ofA && ofB) {
    const scale = config.alpha / rank;
    ledger.addUpdates(a.name, slot, (plane) => ({ a: ofA(plane), b: joinHalves(ofB(plane), shards), scale }));
  }
}

/**
 * Bridge saves B of every gated linear_fc1 as if each rank held a gate and an up half: all first halves, then all
 * second ones. A canonical adapter is for one of the two alone, so each rank's halves belong together again.
 */
function joinHalves(b: Matrix, shards: number): Matrix {
  if (shards === 1) return b;
  const half = b.rows / (2 * shards);
  return stackRows(
    range(shards).flatMap((rank) => [rank, shards + rank].map((at) => band(b, at * half, half))),
  );
}

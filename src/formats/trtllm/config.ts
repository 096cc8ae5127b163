// TensorRT-LLM's config.json: which of its model classes it asks for, and how the model is sharded.
import { range, sum } from "../../base/collections.js";
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import { type Config, isConfig, isCount, isCountList, unwrapFloat, type Value } from "../../base/values.js";
import { readText } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import { applyOverrides, valueAt } from "../../mapping/config.js";
import { mappingsExtending } from "../../mapping/load.js";
import type { Mapping } from "../../mapping/mapping.js";
import type { LogicalModel, LogicalTensor } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { CONFIG_FILE } from "../assets.js";
import { evenStages, layoutProblems, type Sharding } from "./ranks.js";

export const modelClasses = (): Promise<Mapping[]> => mappingsExtending("trtllm");

/** `config` has `--set` applied. */
export async function readOwnConfig(
  folder: Folder,
  overrides: Config,
): Promise<{ mapping: Mapping; config: Config }> {
  if (!(await folder.has(CONFIG_FILE))) {
    throw new ShardsmithError(
      "not-found",
      `${folder.label} has TensorRT-LLM's rank files, but not the ${CONFIG_FILE} that was written with them.`,
    );
  }
  const stored = parseJsonObject(await readText(await folder.file(CONFIG_FILE)), CONFIG_FILE);
  const mapping = await classNamed({ ...stored, ...overrides });
  const config = withPlainNumbers(applyOverrides(mapping.config, stored, overrides, CONFIG_FILE));
  if (!mapping.constants.splits_embedding) return { mapping, config };
  return {
    mapping,
    config: { ...config, use_parallel_embedding: Number(valueAt(config, "mapping.tp_size")) > 1 },
  };
}

/** It is never written back, so a size that some tool saved as `2.0` can be just 2. */
function withPlainNumbers(config: Config): Config {
  const plain = (value: Value): Value =>
    Array.isArray(value) ? value.map(plain) : isConfig(value) ? withPlainNumbers(value) : unwrapFloat(value);
  return Object.fromEntries(Object.entries(config).map(([key, value]) => [key, plain(value ?? null)]));
}

async function classNamed({ architecture }: Config): Promise<Mapping> {
  if (typeof architecture !== "string") {
    throw new ShardsmithError(
      "bad-config",
      `The ${CONFIG_FILE} beside the rank files names no architecture, so it is not TensorRT-LLM's. Restore that one.`,
    );
  }
  const mappings = await modelClasses();
  const mapping = mappings.find(({ classes }) => classes.includes(architecture));
  if (mapping) return mapping;
  throw new ShardsmithError(
    "unsupported",
    `${CONFIG_FILE} has the architecture ${architecture}, which is not read. If the model computes the same as one ` +
      `of these, name it with --set architecture=NAME: ${mappings.flatMap(({ classes }) => classes).join(", ")}.`,
  );
}

/** The tensors that `source_router_dtype` speaks of. */
export function routersOf(model: LogicalModel): LogicalTensor[] {
  return range(model.spec.layers).flatMap((layer) => model.tensor("router", "weight", layer) ?? []);
}

/** Far above any real layout. It keeps a damaged config from exhausting memory. */
const MOST_RANKS = 4096;

export function shardingOf(config: Config, spec: ModelSpec): Sharding {
  const problems: string[] = [];
  /** -1 leaves a size to be derived. */
  const sizeOf = (key: string): number | undefined => {
    const value = valueAt(config, `mapping.${key}`) ?? -1;
    if (isCount(value) && value > 0 && value <= MOST_RANKS) return value;
    if (value !== -1)
      problems.push(`mapping.${key} should be from 1 to ${MOST_RANKS}, but is ${JSON.stringify(value)}.`);
    return undefined;
  };
  const [tp, pp, cp] = [sizeOf("tp_size") ?? 1, sizeOf("pp_size") ?? 1, sizeOf("cp_size") ?? 1];
  // Context-parallel ranks load the same files, except that experts would be split among them too.
  if (cp > 1 && spec.experts > 0)
    problems.push(`mapping.cp_size is ${cp}, which is not read for a model with experts.`);
  const [statedEtp, statedEp] = spec.experts > 0 ? [sizeOf("moe_tp_size"), sizeOf("moe_ep_size")] : [];
  const ep = statedEp ?? Math.ceil(tp / (statedEtp ?? tp));
  const etp = statedEtp ?? Math.ceil(tp / ep);
  if (ep * etp !== tp)
    problems.push(`mapping.moe_tp_size ${etp} times mapping.moe_ep_size ${ep} is not tp_size ${tp}.`);
  const stated = valueAt(config, "mapping.pp_partition") ?? evenStages(spec.layers, pp);
  const stages = isCountList(stated) ? stated : [];
  if (stages.length !== pp || sum(stages) !== spec.layers)
    problems.push(
      `mapping.pp_partition ${JSON.stringify(stated)} does not put ${spec.layers} layers on ${pp} stages.`,
    );

  const axis = config.embedding_sharding_dim === 1 ? "columns" : "rows";
  const sharding: Sharding = {
    layout: { tp, pp, vpp: 1, ep, etp },
    stages,
    embeddingSplit: config.use_parallel_embedding ? axis : null,
  };
  refuseIfAny(
    "bad-layout",
    `The layout in ${CONFIG_FILE} does not fit its model:`,
    problems.length > 0 ? problems : layoutProblems(spec, sharding),
  );
  return sharding;
}

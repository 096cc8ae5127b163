// A `release` checkpoint, which Megatron loads without optimizer state and without extra flags.

import { roundUp } from "../../base/collections.js";
import { refuseIfAny } from "../../base/errors.js";
import { type Config, Float, type Value } from "../../base/values.js";
import { wholeFile } from "../../containers/output.js";
import { dictOf, type Pickled, plainObject, Tuple } from "../../containers/pickle/values.js";
import { pipelineProblems, shardingProblems } from "../../layout/grid.js";
import { messagesFor, obstacles, writeConfig } from "../../mapping/config.js";
import { variablesOf } from "../../mapping/expression.js";
import { builtInMapping } from "../../mapping/load.js";
import type { ConfigRules, Mapping } from "../../mapping/mapping.js";
import { layOutAssetFolder } from "../asset-folder.js";
import type { Output, WriteRequest } from "../format.js";
import { RUN_CONFIG } from "./args.js";
import { deviationsOf } from "./deviations.js";
import { TRACKER_FILE } from "./directory.js";
import { expertSplitProblems } from "./ranks.js";
import { formatRunConfig } from "./write-run-config.js";
import { layOutDist, layOutRanks } from "./write-weights.js";

const FLAGS_FILE = "megatron_flags.txt";
const RELEASE = "release";
/** Megatron's default for `make_vocab_size_divisible_by`. */
const VOCAB_MULTIPLE = 128;

export async function layOutMegatron(request: WriteRequest, dist: boolean): Promise<Output> {
  const [mapping, argsMapping] = await Promise.all([
    builtInMapping("megatron"),
    builtInMapping("megatron-args"),
  ]);
  const { source, layout, notices } = request;
  const { spec } = source.model;
  check(request, argsMapping.config, dist);
  notices.push(...messagesFor(argsMapping.config.notices, spec));
  notices.push(...deviationsOf(argsMapping.config, spec).map(({ detail }) => detail));
  if (spec.experts > 0 && spec.mlp_bias && layout.tp > 1)
    notices.push(
      `Megatron builds experts with biases only at ETP 1, ${layout.etp === 1 ? "so that is what is written" : `and not at --etp ${layout.etp}`}.`,
    );
  if (spec.kv_heads < layout.tp)
    notices.push("Fewer KV heads than TP ranks need Megatron-Core 0.16 or later.");

  const variables = variablesFor(request, dist);
  const args = writeConfig(argsMapping.config, spec, variables);
  const target = {
    ...request,
    mapping,
    variables,
    directory: RELEASE,
    common: commonState(args, argsMapping.config),
  };
  const { files, tensors } = dist ? layOutDist(target) : layOutRanks(target);
  // Megatron-Bridge loads no per-rank files.
  const runConfig = dist ? await formatRunConfig(spec, variables, notices) : undefined;
  return {
    files: [
      ...files,
      ...(runConfig ? [wholeFile(`${RELEASE}/${RUN_CONFIG}`, runConfig)] : []),
      ...(await layOutAssetFolder(source.assets, notices)),
      wholeFile(FLAGS_FILE, formatFlags(argsMapping.flags, args)),
      wholeFile(TRACKER_FILE, RELEASE),
    ],
    tensors,
    flagsFile: FLAGS_FILE,
  };
}

function check({ source, layout, layerImpl }: WriteRequest, rules: ConfigRules, dist: boolean): void {
  const { spec } = source.model;
  const lost = obstacles(rules, spec, source.originOf);
  const misfits = [
    ...shardingProblems(spec, layout, layerImpl === "local"),
    ...pipelineProblems(spec.layers, layout),
    ...(dist ? [] : expertSplitProblems(layout)),
  ];
  if (lost.length === 0) refuseIfAny("bad-layout", "The layout does not fit this model:", misfits);
  const summary =
    "Megatron cannot hold this model's config. If a setting may change, override it with --set:";
  refuseIfAny("bad-config", summary, [...lost, ...misfits]);
}

function variablesFor(
  { source, layout, layerImpl, experts, mainDtype, notices }: WriteRequest,
  dist: boolean,
): Config {
  const { spec } = source.model;
  const te = layerImpl === "te";
  if (!te && spec.experts > 0 && experts !== undefined && experts !== "sequential") {
    notices.push(
      `Megatron's local layers always build sequential experts, so those are written and not ${experts} ones.`,
    );
  }
  if (!te && spec.zero_centred) {
    notices.push(
      "This model's norms are zero-centred, which the torch norms of Megatron's local layers refuse. " +
        "Load it with norms that have that form, or write --layer-impl te.",
    );
  }
  const { firstStageLayers, lastStageLayers, ...sizes } = layout;
  return {
    ...sizes,
    first_stage_layers: firstStageLayers,
    last_stage_layers: lastStageLayers,
    dist,
    te,
    splits_latents: !te,
    expert_form: te ? (experts ?? "grouped") : "sequential",
    dtype: mainDtype,
    vocab_multiple: VOCAB_MULTIPLE,
    padded_vocab: roundUp(spec.vocab, VOCAB_MULTIPLE * layout.tp),
  };
}

/**
 * Only a Namespace and plain values: Megatron loads weights-only, and the other classes that it allows change
 * between releases. Keys that were renamed get both names.
 */
function commonState(args: Config, { aliases }: ConfigRules): Record<string, Pickled> {
  const plain = (key: string, value: Value | undefined): Pickled =>
    key === "window_size" && Array.isArray(value)
      ? new Tuple(value as Pickled[])
      : ((value ?? null) as Pickled);
  const entries = Object.entries(args).flatMap(([key, value]) =>
    [key, ...(aliases[key] ?? [])].map((name) => [name, plain(key, value)] as const),
  );
  return {
    args: plainObject("argparse", "Namespace", dictOf(Object.fromEntries(entries))),
    checkpoint_version: new Float(3),
    iteration: 0,
    num_floating_point_operations_so_far: 0,
  };
}

/** One flag a line, with no spaces or quotes in values, so that `$(cat FILE)` passes them on. */
function formatFlags(flags: Mapping["flags"], args: Config): string {
  const lines = [...flags].flatMap(([flag, { evaluate }]) => {
    const value = evaluate(variablesOf(args)) ?? false;
    if (typeof value === "boolean") return value ? [flag] : [];
    return [`${flag} ${Array.isArray(value) ? JSON.stringify(value) : value}`];
  });
  return `${lines.join("\n")}\n`;
}

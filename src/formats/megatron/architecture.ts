// Settles a Megatron checkpoint's spec and family. Its own args win; the assets fill in and are checked against them.
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { obstacles, requireSpec, writeConfig } from "../../mapping/config.js";
import type { Family } from "../../mapping/load.js";
import type { ModelSpec } from "../../model/spec.js";
import { CONFIG_FILE } from "../assets.js";
import { chooseFamily, type Declared, readDeclared, reportConflicts } from "../declared.js";
import type { ReadRequest } from "../format.js";
import type { StoredArgs } from "./args.js";
import type { SmallFiles } from "./tokenizer.js";
import { realVocabulary } from "./vocabulary.js";

/** `args` has `--set` applied. `rows` is the stored height of the embedding. */
export async function settleArchitecture(
  args: StoredArgs,
  rows: number,
  small: SmallFiles,
  request: ReadRequest,
): Promise<{ spec: ModelSpec; family: Family | undefined; mayBePadded: boolean }> {
  const { overrides, notices } = request;
  const declared = await readDeclared(small.assets, request);
  const values = completed(args, declared, notices);
  const evidence = { ...small, args: values, rows, configured: declared.vocab };
  const known = overrides.vocab_size ?? (await realVocabulary(evidence, request));
  const vocab_size = known ?? rows;
  const spec = requireSpec(args.rules, { ...values, vocab_size }, args.label, notices);
  if (spec.vocab > rows) {
    throw new ShardsmithError(
      "tensor-mismatch",
      `vocab_size is ${spec.vocab}, but the stored embedding has only ${rows} rows. --set vocab_size=N overrides it.`,
    );
  }

  reportConflicts(spec, declared, notices);
  return {
    spec,
    family: chooseFamily(spec, declared, args.rules, request),
    mayBePadded: known === undefined,
  };
}

export function statesArchitecture(args: Config): boolean {
  return args.hidden_size !== undefined;
}

function completed({ values, rules }: StoredArgs, { spec }: Declared, notices: string[]): Config {
  if (!statesArchitecture(values)) {
    if (!spec) {
      throw new ShardsmithError(
        "bad-config",
        "The checkpoint stores neither args nor a run_config.yaml. Pass --assets with the model's Hugging Face " +
          "config, or give Megatron's args with --set (num_layers, hidden_size, num_attention_heads and so on).",
      );
    }
    refuseIfAny(
      "bad-config",
      `Megatron cannot have stored the model of this ${CONFIG_FILE}:`,
      obstacles(rules, spec),
    );
    notices.push(
      `The checkpoint stores no args, so the architecture is taken from the assets' ${CONFIG_FILE}.`,
    );
    return { ...writeConfig(rules, spec), ...values };
  }
  // Megatron-Bridge records only the length that it trained at, which does not limit a RoPE model.
  const knowsLonger =
    values.max_position_embeddings == null &&
    spec?.positions === "rope" &&
    spec.context > Number(values.seq_length);
  return knowsLonger ? { ...values, max_position_embeddings: spec.context } : values;
}

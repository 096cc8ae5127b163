// Megatron-Bridge's run_config.yaml, from which it builds the model that it loads a torch_dist checkpoint into.
import { type Config, Float, isConfig, type Value } from "../../base/values.js";
import { messagesFor, readSpec, writeConfig } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import type { ConfigRules } from "../../mapping/mapping.js";
import { describeField, specDifferences } from "../../model/fields.js";
import type { ModelSpec, SpecField } from "../../model/spec.js";
import { RUN_CONFIG, settingsOf } from "./args.js";

/** Bridge's own import of such a model has Megatron-Core's values here too, and the deviation's notice says so. */
const FIXED_BY_CORE: readonly SpecField[] = ["latent_norm_epsilon", "group_rating", "renormalize"];

/** Undefined, with a notice, where Bridge would build another model. */
export async function formatRunConfig(
  spec: ModelSpec,
  variables: Config,
  notices: string[],
): Promise<string | undefined> {
  // Bridge takes no keys of ours. They stay in `args`.
  const rules: ConfigRules = { ...(await builtInMapping("megatron-bridge")).config, deviations: [] };
  const { checkpoint, tokenizer, ...model } = writeConfig(rules, spec, variables);
  const { spec: held, problems } = readSpec(rules, settingsOf(model));
  const lost = specDifferences(spec, held)
    .filter(({ field }) => !FIXED_BY_CORE.includes(field))
    .map(({ field, left }) => `It has no setting for ${field} ${describeField(left)}.`);
  const [reason] = [...messagesFor(rules.limits, { ...variables, ...spec }), ...lost, ...problems];
  if (reason === undefined) return `${linesOf({ checkpoint, model, tokenizer }).join("\n")}\n`;
  notices.push(`No ${RUN_CONFIG} is written, since Megatron-Bridge cannot build this model. ${reason}`);
  return undefined;
}

function linesOf(map: Config): string[] {
  return Object.keys(map)
    .sort()
    .flatMap((key) => {
      const value = map[key] ?? null;
      return isConfig(value)
        ? [`${key}:`, ...linesOf(value).map((line) => `  ${line}`)]
        : [`${key}: ${inline(value)}`];
    });
}

/** PyYAML takes 1e-7 for a string, and 1.0e-7 for a number. Strings here are names, which need no quotes. */
function inline(value: Value): string {
  if (Array.isArray(value)) return `[${value.map(inline).join(", ")}]`;
  const isNumber = typeof value === "number" || value instanceof Float;
  return isNumber ? String(value).replace(/^(-?\d+)e/, "$1.0e") : String(value);
}

// Features that the spec cannot hold. A model that shows one is refused by that name, whatever family is asked for.
import { refuseIfAny } from "../base/errors.js";
import { abridge, globMatcher } from "../base/text.js";
import type { Config } from "../base/values.js";
import { isNeutral, valueAt } from "./config.js";
import { compileExpression, variablesOf } from "./expression.js";
import { builtInDocument } from "./load.js";

type Framework = "transformers" | "megatron";

export interface Unmodelled {
  readonly feature: string;
  /** What shows it. */
  readonly keys: readonly string[];
  readonly tensors: readonly string[];
}

export const UNMODELLED =
  "The model has features that shardsmith does not model, and that neither --family nor --mapping can add:";

/** `inert` are a family's globs over keys that it vouches to have no effect. */
export async function findUnmodelled(
  framework: Framework,
  config: Config,
  names: readonly string[],
  inert: readonly string[] = [],
): Promise<Unmodelled[]> {
  const { unmodelled = {} } = await builtInDocument(`${framework}-unmodelled`);
  const isInert = globMatcher(inert.filter((glob) => glob !== "*"));
  const set = Object.keys(config).filter((key) => !isNeutral(config[key]) && !isInert(key));
  const found = Object.entries(unmodelled).map(([feature, { keys = [], values = {}, tensors = [] }]) => {
    const telling = Object.entries(values).filter(([key, test]) => {
      const it = valueAt(config, key);
      return it != null && compileExpression(test).evaluate(variablesOf({ it }, config));
    });
    return {
      feature,
      keys: [...telling.map(([key]) => key), ...set.filter(globMatcher(keys))],
      tensors: names.filter(globMatcher(tensors)),
    };
  });
  return found.filter(({ keys, tensors }) => keys.length + tensors.length > 0);
}

export function describeUnmodelled({ feature, keys, tensors }: Unmodelled): string {
  const signs = [abridge(keys, 3), abridge(tensors, 1)].filter(Boolean);
  return `${feature}, shown by ${signs.join("; ")}.`;
}

export async function refuseUnmodelled(...search: Parameters<typeof findUnmodelled>): Promise<void> {
  const problems = (await findUnmodelled(...search)).map((found) => {
    const [key, other] = [...found.keys, ...found.tensors];
    const isLoneKey = found.tensors.length === 0 && other === undefined;
    return (
      describeUnmodelled(found) +
      (isLoneKey ? ` If the model does not depend on it, pass --set ${key}=null.` : "")
    );
  });
  refuseIfAny("bad-config", UNMODELLED, problems);
}

// A checkpoint's settings under the names of fairseq's flags, from any of the three forms that they were saved in:
// a Namespace in `args`, an omegaconf tree in `cfg`, or plain dicts in `cfg`.
import { type Config, isConfig, unwrapFloat, type Value } from "../../base/values.js";
import { classOf, fieldsOf, Instance, type Pickled } from "../../containers/pickle/values.js";
import { valueAt } from "../../mapping/config.js";

/** `cfg.model.encoder.layers` is as deep as a setting lies. */
const MAX_DEPTH = 3;
/** A later section wins. */
const SECTIONS = ["bpe", "task", "model"];

/** Empty if there are none. A setting that is None is left out. */
export function storedSettings(root: Pickled): Config {
  const [args, cfg] = ["args", "cfg"].map((key) => plain(fieldsOf(root).get(key), 0));
  if (isConfig(args)) return flattened(args, args);
  if (!isConfig(cfg)) return {};
  const sections = SECTIONS.map((name) => (isConfig(cfg[name]) ? flattened(cfg[name], cfg) : {}));
  const [, task, model] = sections;
  return {
    ...Object.assign({}, ...sections),
    arch: model?.arch ?? model?._name,
    task: task?._name ?? task?.task,
  };
}

function flattened(section: Config, root: Config): Config {
  const entries = Object.entries(section).flatMap(([key, value]): [string, Value | undefined][] =>
    (key === "encoder" || key === "decoder") && isConfig(value)
      ? Object.entries(value).map(([inner, item]) => [`${key}_${inner}`, item])
      : [[key, value]],
  );
  return Object.fromEntries(
    entries.map(([key, value]) => [key, resolved(value, root)]).filter(([, value]) => value != null),
  );
}

/** omegaconf keeps `${task.langs}` for another setting's value, and `???` for none. */
function resolved(value: Value | undefined, root: Config, turns = 4): Value | undefined {
  if (value === "???") return null;
  const path = typeof value === "string" ? /^\$\{([\w.]+)\}$/.exec(value)?.[1] : undefined;
  if (path === undefined) return value;
  return turns > 0 ? resolved(valueAt(root, path), root, turns - 1) : null;
}

function plain(stored: Pickled | undefined, depth: number): Value {
  const value = unwrapFloat(contentOf(stored)) ?? null;
  if (value === null || typeof value === "boolean" || typeof value === "number" || typeof value === "string")
    return value;
  if (depth > MAX_DEPTH) return null;
  if (Array.isArray(value)) return value.map((item) => plain(item, depth + 1));
  // A member of an enum is pickled as a call with its value.
  if (value instanceof Instance && typeof value.args[0] === "string") return value.args[0];
  return Object.fromEntries([...fieldsOf(value)].map(([key, item]) => [String(key), plain(item, depth + 1)]));
}

/** An omegaconf container has its items in `_content`, and a leaf its value in `_val`. */
function contentOf(value: Pickled | undefined): Pickled | undefined {
  if (!classOf(value).startsWith("omegaconf.")) return value;
  return fieldsOf(value).get("_content") ?? fieldsOf(value).get("_val");
}

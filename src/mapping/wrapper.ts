// The config of the text model within a multimodal wrapper.
import { type Config, isConfig } from "../base/values.js";
import { nestedConfig, textConfig } from "./family.js";
import { builtInDocument, type Family } from "./load.js";

export interface Wrapper {
  /** Its own `model_type`. */
  readonly type: string;
  /** What the wrapper's config and the text model's say about tying the head. They often disagree. */
  readonly ties: readonly unknown[];
  /** For the keys that a nested config may leave out. */
  readonly defaults: Config;
}

/** Where the text model's keys lie at the top, these are the wrapper's. */
const WRAPPER_KEY = /^(image|video|vision|audio)_|^(auto_map|architectures)$/;

const without = (config: Config, keys: RegExp): Config =>
  Object.fromEntries(Object.entries(config).filter(([key]) => !keys.test(key)));

export async function unwrapConfig(file: Config): Promise<{ config: Config; wrapper?: Wrapper }> {
  const nested = nestedConfig(file);
  const type = String(file.model_type ?? "multimodal");
  const table = Object.entries((await builtInDocument("wrapped")).wrapped ?? {});
  // A nested config without a type of its own has the one that the wrapper's class assumes.
  const stated = nested?.model_type === type ? undefined : nested?.model_type;
  const [name, entry] =
    table.find(([name, { in: wrappers }]) => (stated ? name === stated : wrappers?.includes(type))) ?? [];
  if (!nested && !entry) return { config: file };
  const text = nested ? textConfig(file) : without(file, WRAPPER_KEY);
  return {
    config: { ...withoutMrope(text), model_type: entry?.family ?? name ?? stated ?? file.model_type },
    wrapper: {
      type,
      ties: [file.tie_word_embeddings, nested?.tie_word_embeddings],
      defaults: entry?.defaults ?? {},
    },
  };
}

/** Multimodal RoPE gives a token three positions. Those of a text token are equal, which makes it plain RoPE. */
function withoutMrope(config: Config): Config {
  const plain = ["rope_scaling", "rope_parameters"].flatMap((key) => {
    const rope = config[key];
    if (!isConfig(rope)) return [];
    const entries = Object.entries(without(rope, /^mrope_/));
    return [
      [
        key,
        Object.fromEntries(entries.map(([name, value]) => [name, value === "mrope" ? "default" : value])),
      ],
    ];
  });
  return { ...config, ...Object.fromEntries(plain) };
}

export function withTextDefaults(
  config: Config,
  { defaults }: Wrapper,
  family: Family,
  notices: string[],
): Config {
  const assumed = Object.entries(defaults).filter(([key]) => config[key] === undefined);
  if (assumed.length > 0) {
    notices.push(
      `Not given for the text model, and so assumed: ${assumed.map(([key, value]) => `${key}=${value}`).join(", ")}.`,
    );
  }
  return { ...config, ...Object.fromEntries(assumed), architectures: [family.architecture] };
}

// Hugging Face configs: their spellings in transformers 4 and 5, and which family one belongs to.
import { range } from "../base/collections.js";
import { DTYPES, type FloatType } from "../base/dtype.js";
import { present, ShardsmithError } from "../base/errors.js";
import { suggestion } from "../base/text.js";
import { type Config, Float, isConfig, sameValue, type Value } from "../base/values.js";
import { specDifferences } from "../model/fields.js";
import { LogicalModel, PARAMETERS, ROLES } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import {
  applyOverrides,
  messagesFor,
  obstacles,
  overlay,
  type Reading,
  readSpec,
  resolveAliases,
  writeConfig,
} from "./config.js";
import type { Family } from "./load.js";
import type { Mapping } from "./mapping.js";

export function familyNamed(families: readonly Family[], name: string): Family {
  const names = families.map((family) => family.name);
  const family = families[names.indexOf(name)];
  if (family) return family;
  throw new ShardsmithError(
    "bad-option",
    `There is no family ${name}.${suggestion(name, names)} Known: ${names.join(", ")}.`,
  );
}

/** The family that a config declares, if it is known. */
export function declaredFamily(families: readonly Family[], config: Config): Family | undefined {
  const { model_type: type, architectures } = config;
  if (type != null) return families.find((family) => family.name === type);
  return families.find((family) => Array.isArray(architectures) && architectures[0] === family.architecture);
}

/** The first family, of transformers or of another framework, that can describe the spec. */
export function matchingFamily<F extends Mapping>(families: readonly F[], spec: ModelSpec): F | undefined {
  return families.find((family) => obstacles(family.config, spec).length === 0);
}

/** The family that would change least. One that has the same tensors is nearer than one that has the same settings. */
export function nearestFamily<F extends Mapping>(families: readonly F[], spec: ModelSpec): F {
  const wanted = tensorKinds(spec);
  const distances = families.map(({ config }) => {
    const { spec: held, problems } = readSpec(config, writeConfig(config, spec));
    const tensors = tensorKinds(held).filter((isThere, i) => isThere !== wanted[i]);
    return (
      tensors.length +
      specDifferences(spec, held).length +
      messagesFor(config.limits, spec).length +
      problems.length
    );
  });
  return present(families[distances.indexOf(Math.min(...distances))]);
}

/** For each role and parameter, whether any layer has it. */
function tensorKinds(spec: ModelSpec): boolean[] {
  const [model, layers] = [new LogicalModel(spec), range(spec.layers)];
  return ROLES.flatMap((role) =>
    PARAMETERS.map((parameter) => layers.some((layer) => model.tensor(role, parameter, layer))),
  );
}

/** Where a multimodal wrapper keeps its text model's config. */
const TEXT_CONFIGS = ["text_config", "llm_config", "language_config"];
/** What a wrapper's own keys say of its text model too. The rest, such as its class and code, is untrue of that. */
const SHARED_KEYS = /^((bos|eos|pad)_token_id|(torch_)?dtype|quantization_config|tie_word_embeddings)$/;

export function nestedConfig(config: Config): Config | undefined {
  return TEXT_CONFIGS.map((key) => config[key]).find(isConfig);
}

/** A wrapper's text model's config, or any other config as it is. */
export function textConfig(config: Config): Config {
  const text = nestedConfig(config);
  if (!text) return config;
  const shared = Object.entries(config).filter(([key]) => SHARED_KEYS.test(key) && text[key] == null);
  return { ...text, ...Object.fromEntries(shared) };
}

/**
 * Rewrites RoPE as transformers 4 has it (`rope_theta`, and `rope_scaling` with `rope_type`), which the mappings
 * read. Where both spellings are present, it takes what transformers 5 would.
 */
function plainRope(stored: Config): Config {
  const { rope_parameters: parameters, ...config } = withoutLayerKinds(stored);
  const rope = [config.rope_scaling, parameters].find(
    (value) => isConfig(value) && Object.keys(value).length > 0,
  );
  if (!isConfig(rope)) return config;
  const { rope_theta, partial_rotary_factor, ...scaling } = rope;
  const kind =
    scaling.rope_type ?? scaling.type ?? (Object.keys(scaling).length === 0 ? "default" : "unnamed");
  const lifted = {
    rope_theta: rope_theta ?? config.rope_theta ?? (isConfig(parameters) ? parameters.rope_theta : undefined),
    partial_rotary_factor,
  };
  return {
    ...config,
    ...Object.fromEntries(Object.entries(lifted).filter(([, value]) => value != null)),
    rope_scaling: kind === "default" ? null : { ...scaling, rope_type: kind },
  };
}

/** transformers 5 may give RoPE for each kind of layer. That of full attention is the model's, and the other a second base. */
function withoutLayerKinds(config: Config): Config {
  const { full_attention: full, sliding_attention: local } = isConfig(config.rope_parameters)
    ? config.rope_parameters
    : {};
  if (!isConfig(full) && !isConfig(local)) return config;
  const { rope_theta, ...scaling } = isConfig(local) ? local : {};
  return {
    ...config,
    rope_parameters: full,
    ...(rope_theta != null && { rope_local_base_freq: rope_theta }),
    ...((scaling.rope_type ?? scaling.type ?? "default") !== "default" && { rope_local_scaling: scaling }),
  };
}

/** A stored config in the spelling that the mappings read, with `--set` applied in either spelling. */
export function normalizeConfig(family: Family, stored: Config, overrides: Config = {}): Config {
  const plain = plainRope(stored);
  const respell = (key: string): string =>
    key
      .replace(/^(text|llm|language)_config\./, "")
      .replace(/^rope_parameters\.sliding_attention\.rope_theta$/, "rope_local_base_freq")
      .replace(/^rope_parameters(\.full_attention)?/, "rope_scaling")
      .replace(/^rope_scaling\.type$/, "rope_scaling.rope_type");
  const respelled = Object.fromEntries(
    Object.entries(overrides).map(([key, value]) => [respell(key), value]),
  );
  return plainRope(applyOverrides(family.config, plain, respelled, "config.json"));
}

/**
 * The config.json for a spec, which transformers 4 and 5 read alike. `stored` is the one that came with the
 * weights, if any: what it says beside the architecture is kept, and all of it if it agrees with the spec.
 */
export function huggingFaceConfig(
  family: Family,
  spec: ModelSpec,
  dtype: FloatType,
  stored: Config = {},
): Config {
  const rules = family.config;
  const base = resolveAliases(rules, plainRope(stored));
  const describes = ({ spec: read, problems }: Reading): boolean =>
    problems.length === 0 && specDifferences(spec, read).length === 0;
  const reading = readSpec(rules, base);
  // Defaults differ between versions, so a key that was left to one is written out.
  const needed = (key: string): boolean =>
    !describes(reading) || key in reading.assumed || rules.rewrite.includes(key);
  const written = Object.entries(writeConfig(rules, spec));
  const identity = Object.entries({
    model_type: family.name,
    architectures: [family.architecture],
    torch_dtype: DTYPES[dtype].torch,
  });
  const merged = overlay(rules, base, [...written.filter(([key]) => needed(key)), ...identity]);
  // A stored config of some other model may have keys that no written one cancels.
  const isKept = describes(readSpec(rules, merged));
  const described = isKept ? merged : { ...tokenIds(base), ...Object.fromEntries([...written, ...identity]) };
  // A family's own padding token may lie beyond this vocabulary, and then the model does not load.
  const config = base.model_type === family.name ? described : { pad_token_id: null, ...described };
  // To transformers 5, a null `rope_scaling` alone asks for the family's default.
  const needsParameters = config.rope_scaling == null && rules.defaults.rope_scaling != null;
  return needsParameters || (isKept && "rope_parameters" in stored)
    ? withRopeParameters(config, rules)
    : config;
}

function tokenIds(config: Config): Config {
  return Object.fromEntries(Object.entries(config).filter(([key]) => key.endsWith("_token_id")));
}

function withRopeParameters(config: Config, { defaults }: Family["config"]): Config {
  const { rope_theta: base, rope_local_base_freq: local = defaults.rope_local_base_freq } = config;
  if (base == null) return config;
  const parameters = (theta: Value, scaling: Value | undefined): Config => ({
    rope_type: (isConfig(scaling) && scaling.type) || "default",
    ...(isConfig(scaling) ? scaling : {}),
    rope_theta: typeof theta === "number" ? new Float(theta) : theta,
  });
  const full = parameters(base, config.rope_scaling);
  return {
    ...config,
    rope_parameters:
      local == null ? full : { full_attention: full, sliding_attention: parameters(local, null) },
  };
}

/** Whether transformers 4 and 5 would take different RoPE bases from this config. */
export function ropeBasesDisagree(stored: Config): boolean {
  return stored.rope_theta != null && !sameValue(stored.rope_theta, plainRope(stored).rope_theta);
}

// A norm multiplies by its weight, or, if that is zero-centred, by its weight plus 1. A model is the same in either form.
import { present } from "../base/errors.js";
import { obstacles } from "../mapping/config.js";
import type { Family } from "../mapping/load.js";
import type { ModelSpec } from "../model/spec.js";

export function inOtherForm(spec: ModelSpec): ModelSpec {
  return { ...spec, zero_centred: !spec.zero_centred };
}

/** The spec with its norms in the form that the family has. */
export function inFormOf({ config }: Family, spec: ModelSpec): ModelSpec {
  const [own, other] = [spec, inOtherForm(spec)].map((form) => obstacles(config, form).length);
  return present(other) < present(own) ? inOtherForm(spec) : spec;
}

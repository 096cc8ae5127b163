import { present } from "../../base/errors.js";
import { deviationsFor } from "../../mapping/config.js";
import type { ConfigRules } from "../../mapping/mapping.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Deviation } from "../format.js";

/** The features of this model that the checkpoint records, and that stock Megatron-LM does not compute. */
export function deviationsOf(rules: ConfigRules, spec: ModelSpec): Deviation[] {
  return deviationsFor(rules, spec).map(({ message, fields }) => ({
    field: present(fields[0]),
    detail: `Stock Megatron-LM lacks ${message}. The checkpoint records it, and shardsmith's runtime honours it.`,
    isHonoured: true,
  }));
}

// Layers for multi-token prediction are optional: transformers saves none, and `--drop` may remove them.
import { plural } from "../base/text.js";
import type { TensorRule } from "../mapping/mapping.js";
import { type Candidate, candidates } from "../mapping/slots.js";
import { COPIES, LogicalModel } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { ReadRequest, StoredPart } from "./format.js";

/** Takes those layers out of the spec of which nothing is left. One that is there in part stays, and is found wanting. */
export function withStoredMtp(
  spec: ModelSpec,
  rules: readonly TensorRule[],
  parts: readonly StoredPart[],
  { isDropped, notices }: ReadRequest,
): { spec: ModelSpec; parts: readonly StoredPart[] } {
  if (spec.mtp_layers === 0) return { spec, parts };
  const model = new LogicalModel(spec);
  const storedIn = ({ site, tensors }: StoredPart): Candidate[] => {
    const names = new Set(tensors.map(({ name }) => name));
    return [...(site.last ? candidates(rules, model, site) : [])].filter(
      ({ name, layers: [layer = 0] }) => layer >= spec.layers && names.has(name),
    );
  };
  const isCopy = ({ roles }: Candidate): boolean => roles.some((role) => COPIES[role]);
  const found = parts.map(storedIn);
  const own = found.flat().filter((candidate) => !isCopy(candidate));
  const count = own
    .filter(({ name }) => !isDropped(name))
    .reduce((most, { layers: [layer = 0] }) => Math.max(most, layer + 1 - spec.layers), 0);
  if (count === spec.mtp_layers) return { spec, parts };

  const cause = own.some(({ name }) => isDropped(name)) ? "--drop leaves" : "the files hold";
  notices.push(
    `The config declares ${plural(spec.mtp_layers, "layer")} for multi-token prediction, and ${cause} ${count || "none"}. ` +
      "The config is corrected; the model's own logits do not depend on them.",
  );
  // A later pipeline stage has the embedding again for them, under a name that --drop cannot tell from the first's.
  const withoutCopies = (part: StoredPart, i: number): StoredPart => {
    const copies = count === 0 && !part.site.first ? (found[i] ?? []).filter(isCopy) : [];
    return {
      ...part,
      tensors: part.tensors.filter(({ name }) => !copies.some((copy) => copy.name === name)),
    };
  };
  return { spec: { ...spec, mtp_layers: count }, parts: parts.map(withoutCopies) };
}

// Versions of transformers differ in what a config's one flag ties, so the stored tensors have the last word.
import type { StoredTensor } from "../../layout/storage.js";
import type { TensorRule } from "../../mapping/mapping.js";
import { type Candidate, candidates, wholeModelSite } from "../../mapping/slots.js";
import { LogicalModel, type Role } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { hasEncoder } from "../../model/stacks.js";

export function withStoredTies(
  spec: ModelSpec,
  rules: readonly TensorRule[],
  tensors: readonly StoredTensor[],
  configSays: boolean,
  notices: string[],
): ModelSpec {
  const stored = (...roles: Role[]): Candidate[] => {
    const ofRoles = rules.filter(({ parts }) => roles.some((role) => parts.includes(role)));
    return [...candidates(ofRoles, new LogicalModel(spec), wholeModelSite(spec))].filter(
      ({ name, parameter }) => parameter === "weight" && tensors.some((tensor) => tensor.name === name),
    );
  };
  const heads = stored("head");
  const isHeadless = !spec.tied && !configSays && heads.length === 0;
  if (isHeadless) notices.push("There is no output head, so the embeddings are taken to be tied after all.");
  // transformers 4 shares the embedding even beside a head of its own, and saves it once, as the spare one of 5.
  const [embedding, other] = hasEncoder(spec) ? stored("embedding", "encoder.embedding") : [];
  return {
    ...spec,
    tied: isHeadless || (spec.tied && !heads.some((head) => head.unties())),
    shared_embedding: spec.shared_embedding || (!other && embedding?.isSpare() === true),
  };
}

// For an unknown architecture: the nearest family, and where the two differ.
import { groupBy, unique } from "../../base/collections.js";
import { type Diagnosis, present, ShardsmithError } from "../../base/errors.js";
import { formatShape, globMatcher } from "../../base/text.js";
import { type Config, sameValue } from "../../base/values.js";
import type { StoredTensor } from "../../layout/storage.js";
import { keysOf, readSpec, refusedKeys, resolveAliases, unknownKeys, valueAt } from "../../mapping/config.js";
import { normalizeConfig } from "../../mapping/family.js";
import type { Family } from "../../mapping/load.js";
import { candidates, chooseCandidates, wholeModelSite } from "../../mapping/slots.js";
import { describeUnmodelled, findUnmodelled, UNMODELLED } from "../../mapping/unmodelled.js";
import { LogicalModel } from "../../model/roles.js";
import type { ModelSpec } from "../../model/spec.js";
import { type Stranger, type UnknownFamily, unknownFamily } from "../hf-config.js";
import { conventionsOf, unpack } from "./quant-read.js";
import { rulesAsStored } from "./read.js";
import { findWeights, readWeightFiles } from "./weight-files.js";
import { textNames } from "./wrapper.js";

type TensorFindings = Pick<Diagnosis, "unexplainedTensors" | "missingTensors" | "misshapenTensors">;
type Findings = Omit<Diagnosis, "modelType" | "unmodelled">;

export async function diagnose(refusal: UnknownFamily): Promise<ShardsmithError> {
  const { config, request } = refusal.stranger;
  const start = await findWeights(request.location);
  if (start === undefined) return refusal;
  const stored = (await readWeightFiles(request.location.folder, start)).tensors;
  const tensors = (await decoded(stored, refusal.stranger)).filter(({ name }) => !request.isDropped(name));
  const fits = request.families.map((family) => compare(family, tensors, refusal.stranger));
  const { findings, names, config: read } = present(fits.sort((a, b) => a.distance - b.distance)[0]);
  const features = await findUnmodelled("transformers", config, names);
  const diagnosis = {
    modelType: typeof config.model_type === "string" ? config.model_type : null,
    unmodelled: features.map(({ feature }) => feature),
    ...findings,
  };

  const list = (title: string, items: readonly string[]): string[] =>
    items.length > 0 ? [title, ...items.map((item) => `  ${item}`)] : [];
  const withValue = (key: string): string =>
    `${key}: ${JSON.stringify(valueAt(read, key) ?? undefined)?.slice(0, 60) ?? "not given"}`;
  const { nearest } = findings;
  const differences = [
    ...list("Tensors that it leaves unexplained:", findings.unexplainedTensors),
    ...list("Tensors that it wants and does not find:", findings.missingTensors),
    ...list("Tensors of another shape:", findings.misshapenTensors),
    ...list("Config keys that it leaves unexplained:", findings.unexplainedKeys.map(withValue)),
    ...list("Config keys that it wants, or wants otherwise:", findings.unfitKeys.map(withValue)),
  ];
  const advice = [
    differences.length > 0
      ? `Describe the differences in a file that starts with "extends: ${nearest}", and pass it with --mapping (docs/own-family.md).`
      : `It explains every tensor and key. If the model's code computes the same, pass --family ${nearest}; if not, see docs/own-family.md.`,
    "Files do not show all that a model's code does, so check the result with verify --reference.",
  ];
  const lines = [
    `${unknownFamily(config)}. The nearest is ${nearest}.`,
    ...differences,
    ...(features.length > 0 ? [UNMODELLED] : advice),
  ];
  return new ShardsmithError("unsupported", lines, features.map(describeUnmodelled), {
    diagnosis,
  });
}

/** With codes and scales folded into the weights that they stand for, if their method is known. */
async function decoded(
  stored: readonly StoredTensor[],
  { quantizationFiles, request }: Stranger,
): Promise<readonly StoredTensor[]> {
  try {
    return unpack(stored, await conventionsOf(quantizationFiles), request.isDropped).tensors;
  } catch (error) {
    if (error instanceof ShardsmithError) return stored;
    throw error;
  }
}

function compare(
  family: Family,
  all: readonly StoredTensor[],
  { config: stored, isWrapped }: Stranger,
): { findings: Findings; distance: number; names: string[]; config: Config } {
  const rules = family.config;
  const { quantization_config, ...config } = resolveAliases(rules, normalizeConfig(family, stored));
  const { spec, invalidFields, assumed } = readSpec(rules, config);
  const plain = isWrapped
    ? textNames(
        family,
        all.map(({ name }) => name),
      ).plain
    : undefined;
  const tensors = all
    .filter(({ name }) => plain?.has(name) ?? true)
    .map((tensor) => ({ ...tensor, name: plain?.get(tensor.name) ?? tensor.name }));
  const found = compareTensors(family, spec, invalidFields.length === 0, tensors);
  const unexplainedKeys = unique([
    ...unknownKeys(rules, config).filter((key) => config[key] != null),
    ...refusedKeys(rules, config),
  ]);
  const unfitKeys = unique(invalidFields.map((field) => keysOf(rules, field)[0] ?? field));
  // A missing size weighs most, since it hides tensors. Among families that fit alike, that which assumes least wins.
  const distance =
    2 * Object.values(found).flat().length +
    3 * unfitKeys.length +
    unexplainedKeys.length +
    Object.keys(assumed).length / 100;
  return {
    findings: { nearest: family.name, ...found, unexplainedKeys, unfitKeys },
    distance,
    config,
    names: tensors.map(({ name }) => name),
  };
}

/** The first number in a name is taken for the layer's, and one after `experts` for the expert's. */
const collapsed = (name: string): string =>
  name.replace(/(?<=^|\.)\d+(?=\.)/, "{l}").replace(/(?<=experts\.)\d+(?=\.)/, "{e}");

/** Unless `isSized`, the config did not give the whole spec, and only names are compared. */
function compareTensors(
  family: Family,
  spec: ModelSpec,
  isSized: boolean,
  tensors: readonly StoredTensor[],
): TensorFindings {
  const isKnownKind = globMatcher(Object.keys(family.leaveOut));
  const byPattern = groupBy(
    tensors.filter(({ name }) => !isKnownKind(name)),
    ({ name }) => collapsed(name),
  );
  const rules = rulesAsStored(family, tensors);
  // One expert stands for all. A head is not missed, since the model may be tied.
  const model = new LogicalModel(spec);
  const site = { ...wholeModelSite(spec), experts: [0] };
  const places = groupBy(candidates(rules, model, site), ({ name }) => collapsed(name));
  const matched = [...places]
    .filter(([pattern]) => byPattern.has(pattern))
    .flatMap(([, [first]]) => first ?? []);
  const supplied = new Set(
    matched.flatMap(({ roles, parameter }) => roles.map((role) => `${role} ${parameter}`)),
  );
  const missing = wanted(() => chooseCandidates(rules, model, site)).filter(({ roles, parameter }) =>
    roles.some((role) => role !== "head" && !supplied.has(`${role} ${parameter}`)),
  );
  // Without its sizes, a spec lacks roles that the model may have.
  const placed = new Set([...places.values()].flatMap(([first]) => first?.roles ?? []));
  const unplaced = isSized ? [] : rules.filter(({ parts }) => !parts.some((role) => placed.has(role)));
  const hasRule = globMatcher(
    unplaced.flatMap(({ name }) => [name.replace("{p}", "*"), `${name}.weight`, `${name}.bias`]),
  );
  const misshapen = (isSized ? matched : []).flatMap((candidate) => {
    const tensor = byPattern.get(collapsed(candidate.name))?.find(({ name }) => name === candidate.name);
    const shape = candidate
      .slot()
      .shape.map((size, axis) => (axis < candidate.stack.length ? spec.experts : size));
    if (!tensor || sameValue([...tensor.shape], shape)) return [];
    return [`${collapsed(tensor.name)} is ${formatShape(tensor.shape)}, not ${formatShape(shape)}`];
  });
  return {
    unexplainedTensors: [...byPattern.keys()]
      .filter((pattern) => !places.has(pattern) && !hasRule(pattern))
      .sort(),
    missingTensors: unique(missing.map(({ name }) => collapsed(name))),
    misshapenTensors: misshapen,
  };
}

/** A spec that is not whole may have roles that its family has no name for. */
function wanted<T>(choose: () => T[]): T[] {
  try {
    return choose();
  } catch (error) {
    if (error instanceof ShardsmithError) return [];
    throw error;
  }
}

// From a mapping's tensor rules to the stored tensors of one rank, with their placements.
import { flatMap, product, range } from "../base/collections.js";
import { messageOf, present, refuseIfAny, ShardsmithError } from "../base/errors.js";
import type { Config } from "../base/values.js";
import { type Arrangement, arrange, type Plane, type Share, type Slot } from "../layout/placement.js";
import {
  COPIES,
  INPUT_ROLES,
  isComputed,
  isTied,
  isUnused,
  type LogicalModel,
  type LogicalTensor,
  OUTPUT_ROLES,
  PARAMETERS,
  type Parameter,
  ROLES,
  type Role,
  scopeOf,
} from "../model/roles.js";
import { layerIs, type ModelSpec } from "../model/spec.js";
import { hasEncoder, layerSpec, numberInStack, stackOf } from "../model/stacks.js";
import { type Expression, variablesOf } from "./expression.js";
import type { TensorRule } from "./mapping.js";

/** What one namespace of stored tensors holds: a whole checkpoint, or one chunk of layers on one rank. */
export interface Site {
  /** By their numbers in the model. Names count from 0 within the site. */
  readonly layers: readonly number[];
  readonly experts: readonly number[];
  /** Whether it has the embeddings, and whether it has the final norm, the head and multi-token prediction. */
  readonly first: boolean;
  readonly last: boolean;
  /** A tied head is stored all the same, as a copy of the embedding. */
  readonly copiesTiedHead: boolean;
  /** `{l}.` is left out of names, and the layers become a leading axis. */
  readonly stackLayers: boolean;
  readonly shares: { readonly tp: Share; readonly etp: Share };
  readonly variables: Config;
}

export function wholeModelSite(spec: ModelSpec): Site {
  const whole = { index: 0, count: 1 };
  return {
    layers: range(spec.layers),
    experts: range(spec.experts),
    first: true,
    last: true,
    copiesTiedHead: false,
    stackLayers: false,
    shares: { tp: whole, etp: whole },
    variables: {},
  };
}

/** One rule applied to one parameter of some layers and experts: a stored tensor that a site may have. */
export class Candidate {
  constructor(
    readonly name: string,
    readonly rule: TensorRule,
    /** The rule's parts that the model has. */
    readonly roles: readonly Role[],
    readonly parameter: Parameter,
    readonly layers: readonly number[],
    readonly experts: readonly number[],
    /** The leading axes that count its layers and experts. */
    readonly stack: readonly number[],
    private readonly model: LogicalModel,
    private readonly site: Site,
  ) {}

  /** The logical tensors of each plane. */
  planes(): LogicalTensor[][] {
    const parts = (layer: number, expert: number): LogicalTensor[] =>
      this.roles.map((role) => present(this.model.tensor(role, this.parameter, layer, expert)));
    return flatMap(this.layers, (layer) => this.experts.map((expert) => parts(layer, expert)));
  }

  applies(): boolean {
    return this.rule.only === undefined || Boolean(this.evaluate(this.rule.only));
  }

  isWanted(): boolean {
    return this.rule.when === undefined || Boolean(this.evaluate(this.rule.when));
  }

  isSpare(): boolean {
    return this.rule.spare !== undefined && Boolean(this.evaluate(this.rule.spare));
  }

  unties(): boolean {
    return this.rule.unties !== undefined && Boolean(this.evaluate(this.rule.unties));
  }

  /** Ranks that differ in their shares alone have the same candidates, and slots of the same shapes. */
  slot(shares = this.site.shares): Slot {
    const parts = this.planes();
    const arrangement = this.arrangement(shares);
    const planes = parts.map((tensors, plane) => this.arrange(tensors, arrangement, plane));
    const { rows, cols } = present(planes[0]);
    const isVector = present(parts[0]?.[0]).isVector;
    const transposed = Boolean(this.rule.transpose) && !isVector;
    const stack = this.rule.asRow ? [1] : this.stack;
    const shape = stack.concat(isVector ? [rows] : transposed ? [cols, rows] : [rows, cols]);
    return {
      name: this.name,
      shape,
      stackRank: stack.length,
      transposed,
      tensors: joined(parts),
      placements: joined(planes.map((plane) => plane.placements)),
      dtype: this.rule.dtype,
    };
  }

  /** The other shape that a file may declare for the same bytes. */
  flatShape(shape: readonly number[]): number[] | undefined {
    const sizes = this.rule.flat?.map((size) => Number(this.evaluate(size)));
    return sizes?.map((size) => (size === -1 ? -product(shape) / product(sizes) : size));
  }

  private arrangement(shares: Site["shares"]): Arrangement {
    const { groups, interleave, pad, leastRows, split } = this.rule;
    return {
      groups: groups ? Number(this.evaluate(groups)) : 1,
      interleaved: interleave,
      paddedRows: pad && Number(this.evaluate(pad)),
      leastRows: leastRows && Number(this.evaluate(leastRows)),
      split: split && {
        axis: split.axis,
        eachPart: Boolean(split.each_part),
        share: shares[split.over],
      },
    };
  }

  private arrange(parts: readonly LogicalTensor[], arrangement: Arrangement, plane: number): Plane {
    try {
      return arrange(parts, arrangement, plane);
    } catch (error) {
      throw new ShardsmithError(
        "bad-mapping",
        `${this.rule.origin ?? ""}${this.name} cannot be laid out: ${messageOf(error)}.`,
      );
    }
  }

  private evaluate({ evaluate }: Expression): unknown {
    const [{ spec }, [l = 0]] = [this.model, this.layers];
    const ofLayer = { l, is_sparse: layerIs("sparse", spec, l), stack: stackOf(spec, l) };
    const isInLayer = scopeOf(present(this.roles[0])) !== "model";
    return evaluate(variablesOf(ofLayer, this.site.variables, isInLayer ? layerSpec(spec, l) : spec));
  }
}

/** Most slots have one plane, and need no second list. */
function joined<T>(lists: readonly (readonly T[])[]): readonly T[] {
  return lists.length === 1 ? present(lists[0]) : flatMap(lists, (list) => list);
}

/** Every stored tensor that the rules allow at a site: in the order of the forward pass, then of the rules. */
export function* candidates(
  rules: readonly TensorRule[],
  model: LogicalModel,
  site: Site,
): Generator<Candidate> {
  for (const series of allSeries(rules, model, site)) yield* series.members();
}

/** Candidates that differ in their expert alone. No condition can tell them apart, so one is asked for all. */
interface Series {
  readonly sample: Candidate;
  members(): Candidate[];
}

function* allSeries(rules: readonly TensorRule[], model: LogicalModel, site: Site): Generator<Series> {
  const rulesFor = (test: (role: Role) => boolean): TensorRule[] =>
    rules.filter((rule) => rule.parts.some(test));
  const outsideLayers = (roles: Role[]): Series[] =>
    rulesFor((role) => roles.includes(role)).flatMap((rule) =>
      applyRule(rule, rule.name, [0], [], model, site),
    );
  const layerRules = rulesFor((role) => scopeOf(role) !== "model");
  const ownRules = layerRules.filter(({ name }) => !name.includes("{m}"));
  const count = site.layers.length;

  if (site.first) yield* outsideLayers(INPUT_ROLES);
  for (const rule of site.stackLayers ? ownRules : [])
    yield* applyRule(rule, rule.name.replace("{l}.", ""), site.layers, [count], model, site);
  for (const [local, layer] of site.stackLayers ? [] : site.layers.entries()) {
    const number = hasEncoder(model.spec) ? numberInStack(model.spec, layer) : local;
    for (const rule of ownRules) {
      const name = rule.name.replace("{l}", String(number)).replace("{s}", stackOf(model.spec, layer));
      yield* applyRule(rule, name, [layer], [], model, site);
    }
  }
  for (const [m, layer] of mtpLayersAt(site, model.spec).entries()) {
    for (const rule of layerRules.filter(({ skipsMtp }) => !skipsMtp)) {
      const name = rule.name
        .replace("{s}", "decoder")
        .replace("{m}", String(m))
        .replace("{l}", String(count + m));
      yield* applyRule(rule, name, [layer], [], model, site);
    }
  }
  if (site.last) yield* outsideLayers(OUTPUT_ROLES);
}

function mtpLayersAt({ last }: Site, { layers, mtp_layers }: ModelSpec): number[] {
  return last ? range(mtp_layers, layers) : [];
}

/** `ofLayer` is the rule's name with the layer put in. `layerAxis` is there if the layers are stacked instead. */
function applyRule(
  rule: TensorRule,
  ofLayer: string,
  layers: readonly number[],
  layerAxis: number[],
  model: LogicalModel,
  site: Site,
): Series[] {
  const scope = scopeOf(present(rule.parts[0]));
  const template = rule.parameter || /\{[pn]\}/.test(ofLayer) ? ofLayer : `${ofLayer}.{p}`;
  return flatMap(rule.parameter ? [rule.parameter] : PARAMETERS, (parameter): Series[] => {
    const roles = rule.parts.filter((role) => model.tensor(role, parameter, layers[0]));
    if (roles.length === 0) return [];
    const name = template.replace("{p}", parameter).replace("{n}", parameter === "weight" ? "gamma" : "beta");
    const candidate = (named: string, experts: readonly number[], stack = layerAxis): Candidate =>
      new Candidate(named, rule, roles, parameter, layers, experts, stack, model, site);
    const sample = candidate(name, [0]);
    const members = (): Candidate[] => {
      if (scope !== "expert") return [sample];
      if (name.includes("{E}"))
        return site.experts.map((expert) => candidate(name.replace("{E}", String(expert)), [expert]));
      if (!name.includes("{e}")) return [candidate(name, site.experts, [...layerAxis, site.experts.length])];
      return site.experts.map((expert, i) => candidate(name.replace("{e}", String(i)), [expert]));
    };
    return sample.applies() ? [{ sample, members }] : [];
  });
}

/** The candidates that hold each role once: for each, those of the first wanted rule. One expert is asked for all. */
export function chooseCandidates(
  rules: readonly TensorRule[],
  model: LogicalModel,
  site: Site,
  isWanted = (candidate: Candidate): boolean => candidate.isWanted(),
): Candidate[] {
  const owners = new Map<string, TensorRule>();
  const chosen: Series[] = [];
  for (const series of allSeries(rules, model, site)) {
    const { rule, roles, parameter, layers } = series.sample;
    if (roles.some((role) => isTied(model.spec, role, parameter)) && !site.copiesTiedHead) continue;
    const claims = series.sample.isSpare() ? [] : roles.map((role) => `${role} ${parameter} ${layers[0]}`);
    if (claims.some((claim) => (owners.get(claim) ?? rule) !== rule) || !isWanted(series.sample)) continue;
    for (const claim of claims) owners.set(claim, rule);
    chosen.push(series);
  }
  refuseIfAny(
    "bad-mapping",
    `${rules.at(-1)?.origin ?? ""}The mapping has no name for these roles:`,
    unnamedRoles(chosen, model, site),
  );
  return flatMap(chosen, (series) => series.members());
}

/** A format may leave out what follows from the spec, and rows that nothing reads. */
function isNeeded(model: LogicalModel, role: Role): boolean {
  const tensor = model.tensor(role, "weight");
  return tensor !== undefined && !isComputed(model.spec, tensor) && !isUnused(tensor);
}

function unnamedRoles(chosen: readonly Series[], model: LogicalModel, site: Site): Role[] {
  const named = new Set(flatMap(chosen, ({ sample }) => sample.roles));
  const layers = [...site.layers, ...mtpLayersAt(site, model.spec)];
  const isHere = (role: Role): boolean =>
    scopeOf(role) === "model"
      ? (INPUT_ROLES.includes(role) ? site.first : site.last) &&
        !isTied(model.spec, role, "weight") &&
        isNeeded(model, role)
      : !COPIES[role] && layers.some((layer) => model.tensor(role, "weight", layer));
  return ROLES.filter((role) => !named.has(role) && isHere(role));
}

export function candidatesToWrite(
  rules: readonly TensorRule[],
  model: LogicalModel,
  site: Site,
): Candidate[] {
  const chosen = chooseCandidates(rules, model, site);
  const seen = new Set<string>();
  const repeated = chosen.filter(({ name }) => seen.size === seen.add(name).size).map(({ name }) => name);
  refuseIfAny(
    "bad-mapping",
    `${rules.at(-1)?.origin ?? ""}The mapping gives two tensors one name. It may lack {l} or {e}:`,
    repeated,
  );
  return chosen;
}

export function slotsToWrite(rules: readonly TensorRule[], model: LogicalModel, site: Site): Slot[] {
  return candidatesToWrite(rules, model, site).map((candidate) => candidate.slot());
}

export function markersToWrite(rules: readonly TensorRule[], model: LogicalModel, site: Site): Candidate[] {
  return flatMap(allSeries(rules, model, site), ({ sample, members }) =>
    sample.isWanted() ? members() : [],
  );
}

// Accounts for a source: each stored tensor is used, is of a known kind, or was dropped; each logical one is covered.

import { append, sum, unique } from "../base/collections.js";
import { isFloatType } from "../base/dtype.js";
import { present, refuseIfAny } from "../base/errors.js";
import { formatShape, globMatcher } from "../base/text.js";
import type { Entry, Folder } from "../io/folder.js";
import { area, separateReplicas } from "../layout/box.js";
import type { Slot } from "../layout/placement.js";
import { extentsOf, reshape, type StoredTensor, sizeOf, type TensorExtent } from "../layout/storage.js";
import type { Mapping, TensorRule } from "../mapping/mapping.js";
import { type Candidate, candidates, chooseCandidates } from "../mapping/slots.js";
import { isComputed, isUnused, type LogicalModel, type LogicalTensor } from "../model/roles.js";
import { packedFileOf } from "../quant/module.js";
import { planeOf } from "../quant/pack.js";
import { MANIFEST_FILE } from "./assets.js";
import { AssumedWeights } from "./assumed.js";
import type { LeftOut, StoredPart, Weight } from "./format.js";

export class Ledger {
  private readonly extents = new Map<LogicalTensor, TensorExtent[]>();
  private readonly leftOut = new Map<string, LeftOut>();
  private readonly problems: string[] = [];
  private readonly optional = new Set<LogicalTensor>();
  private readonly kinds: readonly (readonly [(name: string) => boolean, string])[];

  constructor(
    leaveOut: Mapping["leaveOut"],
    private readonly isDropped: (name: string) => boolean,
  ) {
    this.kinds = Object.entries(leaveOut).map(([glob, kind]) => [globMatcher([glob]), kind]);
  }

  /** Records a stored entry that is not to be converted, and returns false for any other. */
  setAside(name: string, bytes: number): boolean {
    const kind =
      this.kinds.find(([matches]) => matches(name))?.[1] ?? (this.isDropped(name) ? "dropped" : undefined);
    if (kind) this.leaveOut(name, kind, bytes);
    return kind !== undefined;
  }

  /** Ranks' entries of one name are reported as one. */
  leaveOut(name: string, kind: string, bytes: number): void {
    this.leftOut.set(name, { name, kind, bytes: bytes + (this.leftOut.get(name)?.bytes ?? 0) });
  }

  /** The entries of the source's folder that the job has no use for. */
  async leaveOutFiles(folder: Folder, isUsed: (entry: Entry) => boolean): Promise<void> {
    for (const entry of await folder.list()) {
      if (isUsed(entry) || entry.name.startsWith(".") || entry.name === MANIFEST_FILE) continue;
      this.leaveOut(entry.name, "other file", entry.isFolder ? 0 : entry.size);
    }
  }

  /** For an entry that is no tensor. */
  addObject(name: string, where: string): void {
    if (!this.setAside(name, 0)) this.problems.push(surplus(name, where));
  }

  /** Matches one site's stored tensors with the rules. */
  addPart(rules: readonly TensorRule[], model: LogicalModel, { site, tensors, where }: StoredPart): void {
    const kept = tensors.filter((tensor) => !this.setAside(tensor.name, sizeOf(tensor)));
    const unused = new Map(kept.map((tensor) => [tensor.name, tensor]));
    const supplied = new Set<LogicalTensor>();
    const rulesSeen = new Set<TensorRule>();
    for (const candidate of candidates(rules, model, site)) {
      const stored = unused.get(candidate.name);
      if (!stored) continue;
      unused.delete(candidate.name);
      if (candidate.isSpare()) {
        this.leaveOut(stored.name, "unused copy", sizeOf(stored));
        continue;
      }
      rulesSeen.add(candidate.rule);
      for (const tensor of this.bind(candidate, stored)) supplied.add(tensor);
    }

    // What is missing is named in the style of the rules that this checkpoint follows.
    const preferred = unique([...rulesSeen, ...rules]);
    const isLikely = (candidate: Candidate): boolean => rulesSeen.has(candidate.rule) || candidate.isWanted();
    for (const candidate of chooseCandidates(preferred, model, site, isLikely)) {
      if (candidate.rule.optional) for (const tensor of candidate.planes().flat()) this.optional.add(tensor);
      if (candidate.rule.optional || candidate.isSpare()) continue;
      if (candidate.planes().every((parts) => parts.every((tensor) => supplied.has(tensor)))) continue;
      const cause = this.isDropped(candidate.name) ? "matches --drop, but the model needs it" : "is missing";
      this.problems.push(
        `${where}: ${candidate.name} ${cause} (expected ${formatShape(candidate.slot().shape)}).`,
      );
    }
    for (const tensor of unused.values()) this.problems.push(surplus(tensor.name, fileOf(tensor)));
  }

  /** Returns the logical tensors that the stored one stands for, even if it is unfit. */
  private bind(candidate: Candidate, stored: StoredTensor): readonly LogicalTensor[] {
    const slot = stored.chunks.some(({ file }) => packedFileOf(file))
      ? untransposed(candidate.slot())
      : candidate.slot();
    const hasShape = (shape: readonly number[] | undefined): boolean =>
      shape?.length === stored.shape.length && shape.every((size, axis) => size === stored.shape[axis]);
    const shaped = hasShape(slot.shape)
      ? stored
      : hasShape(candidate.flatShape(slot.shape)) && reshape(stored, slot.shape);
    const subject = (): string => `${fileOf(stored)}: ${stored.name}`;
    if (!shaped) {
      this.problems.push(
        `${subject()} has shape ${formatShape(stored.shape)}, but the config implies ${formatShape(slot.shape)}.`,
      );
    } else if (!isFloatType(stored.dtype)) {
      this.problems.push(
        `${subject()} is ${stored.dtype}. Weights must be fp32, bf16 or fp16, or have scales and a quantization config that describes them.`,
      );
    } else {
      for (const extent of extentsOf(slot, shaped)) append(this.extents, extent.tensor, extent);
    }
    return slot.tensors;
  }

  /** Throws with every problem found. */
  close(model: LogicalModel, label: string): { weights: Map<LogicalTensor, Weight>; leftOut: LeftOut[] } {
    const summary = `The tensors of ${label} do not match its config:`;
    refuseIfAny("tensor-mismatch", summary, unique(this.problems));
    const weights = new Map<LogicalTensor, Weight>();
    const [assumed, [normPart]] = [
      new AssumedWeights(model.spec),
      this.extents.get(present(model.tensor("attention_norm", "weight"))) ?? [],
    ];
    const usualType = normPart && isFloatType(normPart.stored.dtype) ? normPart.stored.dtype : "fp32";
    for (const tensor of model.tensors()) {
      const extents = this.extents.get(tensor) ?? [];
      this.extents.delete(tensor);
      if (
        extents.length === 0 &&
        (this.optional.has(tensor) || isComputed(model.spec, tensor) || isUnused(tensor))
      ) {
        weights.set(tensor, assumed.of(tensor, usualType));
        continue;
      }
      const { originals: sources, replicas } = separateReplicas(extents);
      const dtypes = unique(extents.map(({ stored }) => stored.dtype)).filter(isFloatType);
      const names = (): string =>
        unique(extents.map(({ stored }) => stored.name)).join(" and ") || "its tensor";
      if (sum(sources.map(area)) !== tensor.rows * tensor.cols) {
        this.problems.push(`The stored chunks of ${names()} do not cover ${tensor.name}.`);
      } else if (dtypes.length > 1) {
        this.problems.push(
          `The parts or copies of ${names()} have different types: ${dtypes.join(" and ")}.`,
        );
      } else {
        weights.set(tensor, { dtype: present(dtypes[0]), sources, replicas });
      }
    }
    refuseIfAny("tensor-mismatch", summary, this.problems);
    return { weights, leftOut: [...this.leftOut.values()] };
  }
}

/** Codes are [out, in], whichever way the float tensor would lie. */
function untransposed(slot: Slot): Slot {
  return slot.transposed
    ? { ...slot, transposed: false, shape: [...slot.shape.slice(0, slot.stackRank), ...planeOf(slot)] }
    : slot;
}

function fileOf(tensor: StoredTensor): string {
  return tensor.chunks[0]?.file.name ?? "the index";
}

function surplus(name: string, where: string): string {
  return `${where}: ${name} has no place in this model. To leave it out, pass --drop '${name}'.`;
}

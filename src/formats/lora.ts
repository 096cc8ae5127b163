// Accounts for an adapter in any format: each of its tensors changes a logical one, is of a known kind, or was dropped.
import type { Update } from "../addon/merged.js";
import { append, groupBy, product, sum, unique } from "../base/collections.js";
import { isFloatType } from "../base/dtype.js";
import { present, refuseIfAny } from "../base/errors.js";
import { formatShape } from "../base/text.js";
import { isConfig, sameValue, unwrapFloat, type Value } from "../base/values.js";
import type { Folder } from "../io/folder.js";
import { area, separateReplicas } from "../layout/box.js";
import { type Matrix, planesOf, stackRows, steppedBand } from "../layout/matrix.js";
import type { Slot } from "../layout/placement.js";
import { extentsOf, type StoredTensor, sizeOf, type TensorExtent } from "../layout/storage.js";
import { wholeModelSite } from "../mapping/slots.js";
import { LogicalModel, type LogicalTensor } from "../model/roles.js";
import type { Checkpoint, LeftOut, StoredPart, Weight } from "./format.js";

/** What an adapter does to a model. The keys are names of logical tensors, with the head apart even if it is tied. */
export interface Lora {
  readonly folder: Folder;
  readonly part: StoredPart;
  readonly leftOut: readonly LeftOut[];
  /** New values of the base's own parameters. Those of a tied head are under the embedding. */
  readonly overwritten: ReadonlyMap<string, Weight>;
  /** Modules that were trained as copies, which no tie reaches. */
  readonly copied: ReadonlyMap<string, Weight>;
  readonly updates: ReadonlyMap<string, Update>;
}

/** Whether a config's key asks for anything. */
export function isSet(value: Value | undefined): boolean {
  if (Array.isArray(value)) return value.length > 0;
  return isConfig(value) ? Object.keys(value).length > 0 : Boolean(unwrapFloat(value));
}

export class LoraLedger {
  /** The base, untied, since an adapter tells the head from the embedding. */
  readonly model: LogicalModel;
  private readonly overwritten = new Map<LogicalTensor, TensorExtent[]>();
  private readonly copied = new Map<LogicalTensor, TensorExtent[]>();
  private readonly updates = new Map<string, Update>();
  private readonly leftOut: LeftOut[] = [];
  private readonly problems: string[] = [];

  constructor(
    readonly base: Checkpoint,
    private readonly isDropped: (name: string) => boolean,
  ) {
    this.model = new LogicalModel({ ...base.model.spec, tied: false });
  }

  report(problem: string): void {
    this.problems.push(problem);
  }

  /** Records an entry that is of a known `kind` or was dropped, and returns false for any other. */
  setAside(name: string, bytes: number, kind = this.isDropped(name) ? "dropped" : undefined): boolean {
    if (kind) this.leftOut.push({ name, kind, bytes });
    return kind !== undefined;
  }

  addSurplus(name: string): void {
    this.report(`${name} has no place in this model. To leave it out, pass --drop '${name}'.`);
  }

  /** The matrices that a factor stacks, if it has one of the `shapes`. */
  factor(stored: StoredTensor, ...shapes: (readonly number[])[]): Matrix[] | undefined {
    if (!this.fits(stored, shapes) || !isFloatType(stored.dtype)) return undefined;
    const planes = planesOf(stored, stored.dtype, stored.shape.length - 2);
    if (planes.every((plane) => sum(plane.extents.map(area)) === plane.rows * plane.cols)) return planes;
    this.report(`The stored chunks of ${stored.name} do not cover it.`);
    return undefined;
  }

  /** `updateOf` gives the update of a plane of `slot`. Its rows are dealt out as those of the weight are. */
  addUpdates(name: string, slot: Slot, updateOf: (plane: number) => Update): void {
    for (const [tensor, placements] of groupBy(slot.placements, (placement) => placement.tensor)) {
      const update = updateOf(present(placements[0]).plane);
      const bands = placements
        .toSorted((x, y) => x.row - y.row)
        .map(({ planeRow, rows, rowStep }) => steppedBand(update.b, planeRow, rows, rowStep));
      if (this.updates.has(tensor.name)) this.report(`${name} is a second update of ${tensor.name}.`);
      this.updates.set(tensor.name, { ...update, b: stackRows(bands) });
    }
  }

  /** For a whole tensor. One that is saved twice has replicas. */
  addSaved(stored: StoredTensor, slot: Slot, isCopy: boolean): void {
    if (!this.fits(stored, [slot.shape], this.resizeHint(stored, slot))) return;
    const head = this.model.tensor("head", "weight");
    for (const extent of extentsOf(slot, stored)) {
      const isShared = !isCopy && this.base.model.spec.tied && extent.tensor === head;
      const tensor = isShared ? present(this.model.tensor("embedding", "weight")) : extent.tensor;
      append(isCopy ? this.copied : this.overwritten, tensor, extent);
    }
  }

  /** Throws with every problem found. */
  close(folder: Folder, tensors: readonly StoredTensor[], where: string): Lora {
    const [overwritten, copied] = [this.weightsOf(this.overwritten), this.weightsOf(this.copied)];
    if (this.updates.size === 0 && this.problems.length === 0) this.report(`${where} holds no LoRA factors.`);
    refuseIfAny(
      "tensor-mismatch",
      `The adapter ${folder.label} does not fit ${this.base.folder.label}. Is it for another model?`,
      unique(this.problems),
    );
    const part = { site: wholeModelSite(this.model.spec), tensors, where };
    return { folder, part, leftOut: this.leftOut, overwritten, copied, updates: this.updates };
  }

  /** The tensors that are not set aside. */
  keep<T extends Omit<StoredTensor, "chunks">>(
    tensors: readonly T[],
    kindOf?: (name: string) => string | undefined,
  ): T[] {
    return tensors.filter((tensor) => !this.setAside(tensor.name, sizeOf(tensor), kindOf?.(tensor.name)));
  }

  private fits(
    { name, shape, dtype }: StoredTensor,
    shapes: readonly (readonly number[])[],
    hint = "",
  ): boolean {
    if (!shapes.some((expected) => sameValue([...shape], [...expected]))) {
      const expected = unique(shapes.map(formatShape)).join(" or ");
      this.report(
        `${name} has shape ${formatShape(shape)}, but the model and the adapter's config imply ${expected}.${hint}`,
      );
      return false;
    }
    if (!isFloatType(dtype)) this.report(`${name} is ${dtype}. Only fp32, bf16 and fp16 can be merged.`);
    return isFloatType(dtype);
  }

  private resizeHint({ shape }: StoredTensor, slot: Slot): string {
    const tables = [this.model.tensor("embedding", "weight"), this.model.tensor("head", "weight")];
    return tables.includes(slot.tensors[0]) && product(shape.slice(1)) === this.model.spec.hidden
      ? " Resized embeddings are not merged: resize the base first, as training did."
      : "";
  }

  private weightsOf(saved: ReadonlyMap<LogicalTensor, TensorExtent[]>): Map<string, Weight> {
    const entries = [...saved].map(([tensor, extents]): [string, Weight] => {
      const { originals: sources, replicas } = separateReplicas(extents);
      const dtypes = unique(extents.map(({ stored }) => stored.dtype)).filter(isFloatType);
      if (dtypes.length > 1) this.report(`The copies of ${tensor.name} are ${dtypes.join(" and ")}.`);
      return [tensor.name, { dtype: present(dtypes[0]), sources, replicas }];
    });
    return new Map(entries);
  }
}

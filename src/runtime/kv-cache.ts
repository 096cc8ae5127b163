// The keys and values that outlast a run. Each sequence has a slot of `capacity` rows in every array.
import type { Session } from "../addon/session.js";
import type { BufferId } from "../addon/steps.js";
import { cached } from "../base/collections.js";
import { present } from "../base/errors.js";
import { type Batch, startsOf } from "./batch.js";

interface Rows {
  readonly id: BufferId;
  readonly width: number;
}

export class KvCache {
  private readonly arrays = new Map<string, Rows>();
  private readonly ofSource = new Map<string, BufferId>();

  constructor(
    private readonly session: Session,
    readonly slots: number,
    readonly capacity: number,
  ) {}

  /** Puts each row of `x` where the batch has its key, and returns the named array. */
  append(name: string, { id, width }: Rows, { keys, lengths }: Batch): BufferId {
    const { steps } = this.session;
    const array = cached(this.arrays, name, () => ({
      id: this.session.kept(steps.buffer(this.slots * this.capacity * width)),
      width,
    }));
    for (const [i, start] of startsOf(lengths).entries())
      steps.copy(
        id,
        start * width,
        width,
        array.id,
        present(keys[start]) * width,
        width,
        present(lengths[i]),
        width,
      );
    return array.id;
  }

  /** Copies the first rows of one slot to another. */
  fork(from: number, to: number, rows: number): void {
    const { steps } = this.session;
    for (const { id, width } of this.arrays.values()) {
      const [between, slot] = [steps.buffer(rows * width), this.capacity * width];
      steps.copy(id, from * slot, width, between, 0, width, rows, width);
      steps.copy(between, 0, width, id, to * slot, width, rows, width);
    }
  }

  /** What comes from the encoder is computed once, and all hypotheses of a source share it. */
  source(name: string, compute: () => BufferId): BufferId {
    return cached(this.ofSource, name, () => this.session.kept(compute()));
  }

  release(): void {
    for (const id of [...[...this.arrays.values()].map((array) => array.id), ...this.ofSource.values()])
      this.session.release(id);
  }
}

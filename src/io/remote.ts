// A file that stays on its server. Headers, single numbers and weights are each read in the way that suits them.
import { groupBy, mapConcurrently } from "../base/collections.js";
import { present } from "../base/errors.js";
import { type Block, type BlockCache, cutBlocks, type FetchRange, indexAt } from "./blocks.js";

/** The records of a header lie close together, so a short read takes this much. */
const WINDOW_BYTES = 1024;
const MOST_WINDOWS = 32;
/** Numbers no further apart than this are fetched with what lies between them. */
const NEAR_BYTES = 4096;

export interface Stretch {
  readonly offset: number;
  readonly size: number;
}

interface Piece {
  readonly offset: number;
  readonly bytes: Buffer;
}

function within(piece: Piece | undefined, offset: number, length: number): Buffer | undefined {
  if (!piece || offset < piece.offset || offset + length > piece.offset + piece.bytes.length)
    return undefined;
  return piece.bytes.subarray(offset - piece.offset, offset - piece.offset + length);
}

export class RemoteBytes {
  private windows: Piece[] = [];
  /** In order, and none overlaps another. */
  private held: Piece[] = [];
  private blocks: readonly Block[] | undefined;
  private boundaries: readonly number[] = [];

  constructor(
    private readonly size: number,
    private readonly fetch: FetchRange,
    private readonly cache: BlockCache,
  ) {}

  /** For headers. It fetches little beyond what is asked. */
  async read(offset: number, length: number): Promise<Buffer> {
    for (const window of this.windows) {
      const bytes = within(window, offset, length);
      if (bytes) return Buffer.from(bytes);
    }
    if (length > WINDOW_BYTES) return this.fetch(offset, length);
    const bytes = await this.fetch(offset, Math.min(WINDOW_BYTES, this.size - offset));
    this.windows = [{ offset, bytes }, ...this.windows.slice(0, MOST_WINDOWS - 1)];
    return Buffer.from(bytes.subarray(0, length));
  }

  /** Fetches tensors that `readHeld` will be asked for. */
  async hold(stretches: readonly Stretch[]): Promise<void> {
    const wanted = stretches
      .filter(({ offset, size }) => size > 0 && !this.readHeld(offset, size))
      .sort((a, b) => a.offset - b.offset);
    let [run, reach] = [0, Number.NEGATIVE_INFINITY];
    const runs = groupBy(wanted, ({ offset, size }) => {
      if (offset > reach + NEAR_BYTES) run++;
      reach = Math.max(reach, offset + size);
      return run;
    });
    const pieces = await mapConcurrently([...runs.values()], async (near) => {
      const start = present(near[0]).offset;
      const end = near.reduce((most, { offset, size }) => Math.max(most, offset + size), 0);
      const all = { offset: start, bytes: await this.fetch(start, end - start) };
      return near.map(({ offset, size }) => ({
        offset,
        bytes: Buffer.from(present(within(all, offset, size))),
      }));
    });
    this.held = [...this.held, ...pieces.flat()].sort((a, b) => a.offset - b.offset);
  }

  readHeld(offset: number, length: number): Buffer | undefined {
    return within(this.held[indexAt(this.held, offset)], offset, length);
  }

  /** Says where the tensors lie, before any weight is read. */
  expect(tensors: readonly Stretch[]): void {
    this.boundaries = tensors.flatMap(({ offset, size }) => [offset, offset + size]);
  }

  /** For weights. It gives at least one byte, and at most `length`. */
  readSome(offset: number, length: number): Promise<Buffer> {
    this.blocks ??= cutBlocks(this.size, this.boundaries);
    return this.cache.read(this.blocks, this.fetch, offset, length);
  }
}

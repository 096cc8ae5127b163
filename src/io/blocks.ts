// Turns the small and strided reads of weights into large ranges, in a fixed amount of memory.
import { packRuns, range, sum, unique } from "../base/collections.js";
import { present } from "../base/errors.js";

const MIB = 1 << 20;
const BLOCK_BYTES = 4 * MIB;
/** Tensors smaller than this share a block with their neighbours. */
const SHARED_BLOCK_BYTES = MIB;
const CACHE_BYTES = 256 * MIB;
/** Blocks that were read through are kept only for a reader that comes straight back. */
const SPENT_BYTES = 32 * MIB;
const BLOCKS_AHEAD = 6;
/** Nothing is read ahead while this many blocks are on their way. */
const BUSY_FETCHES = 8;
/** Reading ahead is given up once nobody has read for this long, so that it holds up no process. */
const IDLE_MS = 1000;

export type FetchRange = (offset: number, length: number, stop?: AbortController) => Promise<Buffer>;

export interface Block {
  readonly offset: number;
  readonly size: number;
  /** Whether the next block is of the same tensor. */
  readonly continues: boolean;
  wasFetched?: boolean;
}

/** Blocks end where tensors do, so that reading one tensor fetches little of another. */
export function cutBlocks(size: number, boundaries: readonly number[]): Block[] {
  const cuts = unique([0, size, ...boundaries.filter((cut) => cut < size)]).sort((a, b) => a - b);
  const regions = cuts.slice(1).map((end, i) => ({ start: present(cuts[i]), end }));
  return packRuns(regions, ({ start, end }) => end - start, SHARED_BLOCK_BYTES).flatMap((run) => {
    const [start, end] = [present(run[0]).start, present(run.at(-1)).end];
    return range(Math.ceil((end - start) / BLOCK_BYTES)).map((i) => {
      const offset = start + i * BLOCK_BYTES;
      return { offset, size: Math.min(BLOCK_BYTES, end - offset), continues: offset + BLOCK_BYTES < end };
    });
  });
}

/** The index of the last item that starts at or before `offset`, or -1. The items are in order. */
export function indexAt(items: readonly { readonly offset: number }[], offset: number): number {
  let [low, high] = [-1, items.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (present(items[middle]).offset <= offset) low = middle;
    else high = middle - 1;
  }
  return low;
}

interface Slot {
  readonly bytes: Promise<Buffer>;
  unread: number;
}

/** One for all the files of a source, and for all its jobs. */
export class BlockCache {
  /** The least recently used comes first. */
  private readonly slots = new Map<Block, Slot>();
  private readonly arriving = new Map<Block, AbortController>();
  private readers = 0;
  private idle: NodeJS.Timeout | undefined;

  /** The bytes from `offset`, up to `length` or to the end of their block. */
  async read(blocks: readonly Block[], fetch: FetchRange, offset: number, length: number): Promise<Buffer> {
    const index = indexAt(blocks, offset);
    const block = present(blocks[index]);
    const slot = this.slots.get(block) ?? this.load(block, fetch);
    this.slots.delete(block);
    this.slots.set(block, slot);
    for (let i = index; i < index + BLOCKS_AHEAD && blocks[i]?.continues; i++) {
      const next = present(blocks[i + 1]);
      // One that was fetched before is where another thread started.
      if (!next.wasFetched && this.arriving.size < BUSY_FETCHES) this.load(next, fetch);
    }
    this.readers++;
    try {
      const bytes = (await slot.bytes).subarray(offset - block.offset, offset - block.offset + length);
      slot.unread -= bytes.length;
      return bytes;
    } finally {
      this.readers--;
      this.idle = this.idle?.refresh() ?? setTimeout(() => this.rest(), IDLE_MS).unref();
    }
  }

  private load(block: Block, fetch: FetchRange): Slot {
    this.makeRoom(block.size);
    const stop = new AbortController();
    const slot = { bytes: fetch(block.offset, block.size, stop), unread: block.size };
    block.wasFetched = true;
    this.slots.set(block, slot);
    this.arriving.set(block, stop);
    const settle = (failed: boolean): void => {
      if (this.slots.get(block) !== slot) return;
      this.arriving.delete(block);
      if (failed) this.slots.delete(block);
    };
    slot.bytes.then(
      () => settle(false),
      () => settle(true),
    );
    return slot;
  }

  private makeRoom(needed: number): void {
    const trim = (blocks: readonly Block[], limit: number): void => {
      let excess = sum(blocks.map(({ size }) => size)) - limit;
      for (const block of blocks) {
        if (excess <= 0) return;
        if (!this.arriving.has(block) && this.slots.delete(block)) excess -= block.size;
      }
    };
    const spent = [...this.slots].flatMap(([block, { unread }]) => (unread <= 0 ? [block] : []));
    trim(spent, SPENT_BYTES);
    trim([...this.slots.keys()], CACHE_BYTES - needed);
  }

  private rest(): void {
    if (this.readers > 0) return;
    for (const [block, stop] of this.arriving) {
      stop.abort();
      this.slots.delete(block);
      block.wasFetched = false;
    }
    this.arriving.clear();
  }
}

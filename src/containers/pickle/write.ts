// Writes protocol 2, the only one that torch's weights-only loader reads.
import { cached, flatMap } from "../../base/collections.js";
import { Float } from "../../base/values.js";
import { OP } from "./opcodes.js";
import { Global, Instance, PersistentId, type Pickled, Tuple } from "./values.js";

export function pickle(value: Pickled): Buffer {
  return new Writer().run(value);
}

type Memo = Map<string, number>;

class Writer {
  private buffer = Buffer.alloc(512);
  private size = 0;
  /** Strings and globals repeat for every tensor, so each is written once. */
  private readonly strings: Memo = new Map();
  private readonly modules = new Map<string, Memo>();
  private memoSize = 0;

  run(value: Pickled): Buffer {
    this.emit(OP.PROTO, 2);
    this.value(value);
    this.emit(OP.STOP);
    return this.buffer.subarray(0, this.size);
  }

  private value(value: Pickled): void {
    if (value === null) this.emit(OP.NONE);
    else if (typeof value === "boolean") this.emit(value ? OP.NEWTRUE : OP.NEWFALSE);
    else if (typeof value === "number" && Number.isSafeInteger(value)) this.integer(value);
    else if (typeof value === "number") this.float(value);
    else if (value instanceof Float) this.float(value.value);
    else if (typeof value === "string") this.string(value);
    else if (value instanceof Global) this.global(value);
    else if (value instanceof Tuple) this.marked(value.items, OP.TUPLE);
    else if (Array.isArray(value)) this.collection(OP.EMPTY_LIST, value, OP.APPENDS);
    else if (value instanceof Map)
      this.collection(
        OP.EMPTY_DICT,
        flatMap(value, (entry) => entry),
        OP.SETITEMS,
      );
    else if (value instanceof Instance) this.instance(value);
    else if (value instanceof PersistentId) this.followedBy(value.id, OP.BINPERSID);
    else throw new TypeError("protocol 2 has no plain form for bytes or a bigint");
  }

  private integer(value: number): void {
    if (value >= 0 && value < 256) {
      this.emit(OP.BININT1, value);
    } else if (Math.abs(value) < 2 ** 31) {
      this.withCount(OP.BININT, value >>> 0);
    } else {
      this.emit(OP.LONG1, 8);
      this.room(8).writeBigInt64LE(BigInt(value));
    }
  }

  private float(value: number): void {
    this.emit(OP.BINFLOAT);
    this.room(8).writeDoubleBE(value);
  }

  private string(value: string): void {
    if (this.recall(this.strings, value)) return;
    const size = Buffer.byteLength(value);
    this.withCount(OP.BINUNICODE, size);
    this.text(value, size);
    this.remember(this.strings, value);
  }

  private global({ module, name }: Global): void {
    const memo = cached(this.modules, module, (): Memo => new Map());
    if (this.recall(memo, name)) return;
    this.emit(OP.GLOBAL);
    this.text(`${module}\n${name}\n`);
    this.remember(memo, name);
  }

  private instance({ callee, args, state, bare }: Instance): void {
    this.value(callee);
    this.marked(args, OP.TUPLE);
    this.emit(bare ? OP.NEWOBJ : OP.REDUCE);
    if (state !== null) this.followedBy(state, OP.BUILD);
  }

  private collection(empty: number, items: readonly Pickled[], fill: number): void {
    this.emit(empty);
    if (items.length > 0) this.marked(items, fill);
  }

  private marked(items: readonly Pickled[], op: number): void {
    this.emit(OP.MARK);
    for (const item of items) this.value(item);
    this.emit(op);
  }

  private followedBy(value: Pickled, op: number): void {
    this.value(value);
    this.emit(op);
  }

  private recall(memo: Memo, key: string): boolean {
    const known = memo.get(key);
    if (known !== undefined) this.withCount(OP.LONG_BINGET, known);
    return known !== undefined;
  }

  private remember(memo: Memo, key: string): void {
    this.withCount(OP.LONG_BINPUT, this.memoSize);
    memo.set(key, this.memoSize++);
  }

  private withCount(op: number, count: number): void {
    this.emit(op);
    const start = this.reserve(4);
    this.buffer.writeUInt32LE(count, start);
  }

  private emit(op: number, argument?: number): void {
    const start = this.reserve(argument === undefined ? 1 : 2);
    this.buffer[start] = op;
    if (argument !== undefined) this.buffer[start + 1] = argument;
  }

  private text(value: string, size = Buffer.byteLength(value)): void {
    const start = this.reserve(size);
    this.buffer.write(value, start);
  }

  private room(size: number): Buffer {
    const start = this.reserve(size);
    return this.buffer.subarray(start, this.size);
  }

  private reserve(size: number): number {
    this.size += size;
    if (this.size > this.buffer.length) this.buffer = Buffer.concat([this.buffer], 2 * this.size);
    return this.size - size;
  }
}

// Runs a pickle's stack machine over inert values.
import { damaged, type ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import { isContainer, requireHeapRoom, requireWalkable } from "./bulk.js";
import { OP } from "./opcodes.js";
import { Global, Instance, PersistentId, type Pickled } from "./values.js";

export interface Unpickled {
  readonly value: Pickled;
  /** The bytes that the pickle took. */
  readonly size: number;
  readonly persistentIds: readonly PersistentId[];
}

/** Reads the pickle at the start of `bytes`. Undefined if they end before it does. */
export function unpicklePrefix(bytes: Buffer, file: string): Unpickled | undefined {
  try {
    return new Machine(bytes, file).run();
  } catch (error) {
    if (error instanceof OutOfBytes) return undefined;
    throw error;
  }
}

export function unpickle(bytes: Buffer, file: string): Unpickled {
  const result = unpicklePrefix(bytes, file);
  if (!result) throw damaged(file, "is truncated: its pickle ends early");
  return result;
}

class OutOfBytes extends Error {}

const DICT_CLASSES = new Set(["collections.OrderedDict", "collections.defaultdict"]);
const STEPS_BETWEEN_CHECKS = 1 << 16;

class Machine {
  private position = 0;
  private stack: Pickled[] = [];
  /** The stacks that each open MARK put aside. */
  private readonly outer: Pickled[][] = [];
  private readonly memo: Pickled[] = [];
  private readonly shared = new Set<Pickled>();
  /** Items that were copied from lists into dicts. */
  private copied = 0;
  private readonly persistentIds: PersistentId[] = [];

  constructor(
    private readonly bytes: Buffer,
    private readonly file: string,
  ) {}

  run(): Unpickled {
    for (let op = this.uint(1), steps = 1; op !== OP.STOP; op = this.uint(1), steps++) {
      const value = this.produce(op);
      if (value === undefined) this.update(op);
      else this.stack.push(value);
      if (steps % STEPS_BETWEEN_CHECKS === 0) requireHeapRoom(this.file);
      requireWithin("pickleItems", this.stack.length, this.file);
    }
    const value = this.pop();
    requireWalkable(value, this.shared, this.position, this.file);
    return { value, size: this.position, persistentIds: this.persistentIds };
  }

  /** Runs an opcode that leaves a new value on the stack. Undefined for any other. */
  private produce(op: number): Pickled | undefined {
    // biome-ignore format: a table reads best with one opcode a line
    switch (op) {
      case OP.NONE: return null;
      case OP.NEWTRUE: return true;
      case OP.NEWFALSE: return false;
      case OP.BININT1: return this.uint(1);
      case OP.BININT2: return this.uint(2);
      case OP.BININT: return this.bytes.readInt32LE(this.skip(4));
      case OP.LONG1: return this.integer(this.uint(1));
      case OP.LONG4: return this.integer(this.uint(4));
      case OP.BINFLOAT: return this.bytes.readDoubleBE(this.skip(8));
      case OP.SHORT_BINUNICODE: case OP.SHORT_BINSTRING: return this.text(this.uint(1));
      case OP.BINUNICODE: case OP.BINSTRING: return this.text(this.uint(4));
      case OP.BINUNICODE8: return this.text(this.uint(8));
      case OP.SHORT_BINBYTES: return this.take(this.uint(1));
      case OP.BINBYTES: return this.take(this.uint(4));
      case OP.BINBYTES8: case OP.BYTEARRAY8: return this.take(this.uint(8));
      case OP.EMPTY_LIST: case OP.EMPTY_TUPLE: case OP.EMPTY_SET: return [];
      case OP.EMPTY_DICT: return new Map();
      case OP.TUPLE: case OP.FROZENSET: return this.popToMark();
      case OP.TUPLE1: case OP.TUPLE2: case OP.TUPLE3: return this.popMany(op - OP.TUPLE1 + 1);
      case OP.BINGET: return this.recall(this.uint(1));
      case OP.LONG_BINGET: return this.recall(this.uint(4));
      case OP.DUP: return this.share(this.top());
      case OP.GLOBAL: return this.global([this.line(), this.line()]);
      case OP.STACK_GLOBAL: return this.global(this.popMany(2));
      case OP.REDUCE: case OP.NEWOBJ: return this.instance(this.popMany(2), op === OP.NEWOBJ);
      case OP.NEWOBJ_EX: return this.instance(this.popMany(3), true);
      case OP.BINPERSID: return this.persistentId(this.pop());
      default: return undefined;
    }
  }

  private update(op: number): unknown {
    // biome-ignore format: a table reads best with one opcode a line
    switch (op) {
      case OP.PROTO: return this.skip(1);
      case OP.FRAME: return this.skip(8);
      case OP.MARK: return this.mark();
      case OP.POP: return this.pop();
      case OP.POP_MARK: return this.popToMark();
      case OP.BINPUT: return this.remember(this.uint(1));
      case OP.LONG_BINPUT: return this.remember(this.uint(4));
      case OP.MEMOIZE: return this.remember(this.memo.length);
      case OP.APPEND: return this.extend(this.popMany(1));
      case OP.APPENDS: case OP.ADDITEMS: return this.extend(this.popToMark());
      case OP.SETITEM: return this.assign(this.popMany(2));
      case OP.SETITEMS: return this.assign(this.popToMark());
      case OP.BUILD: return this.build(this.pop());
      default: throw this.malformed(`opcode 0x${op.toString(16)}`);
    }
  }

  private global([module, name]: Pickled[]): Global {
    if (typeof module !== "string" || typeof name !== "string")
      throw this.malformed("a global without a name");
    requireWithin("nameLength", module.length + name.length, this.file);
    return new Global(module, name);
  }

  private instance([callee = null, args]: Pickled[], bare: boolean): Pickled {
    if (!Array.isArray(args)) throw this.malformed("a call without arguments");
    if (!(callee instanceof Global && DICT_CLASSES.has(String(callee))))
      return new Instance(callee, args, null, bare);
    // Python 2 passed an OrderedDict its items as a list of pairs.
    const items = Array.isArray(args[0]) ? args[0] : [];
    this.copied += items.length;
    if (this.copied > this.position) throw this.malformed("one list as many dicts");
    const pairs = items.filter((pair) => Array.isArray(pair));
    return new Map(pairs.map(([key = null, value = null]) => [key, value]));
  }

  private persistentId(id: Pickled): PersistentId {
    const reference = new PersistentId(id);
    this.persistentIds.push(reference);
    return reference;
  }

  /** Items of a list subclass are dropped: no format keeps anything that we need in one. */
  private extend(items: Pickled[]): void {
    const list = this.top();
    if (!Array.isArray(list)) return;
    requireWithin("pickleItems", list.length + items.length, this.file);
    for (const item of items) list.push(item);
  }

  /** Items of a dict subclass become its state, so `fieldsOf` reads both alike. */
  private assign(items: Pickled[]): void {
    const owner = this.top();
    if (owner instanceof Instance && !(owner.state instanceof Map)) owner.state = new Map();
    const dict = owner instanceof Instance ? owner.state : owner;
    if (!(dict instanceof Map) || items.length % 2 !== 0) throw this.malformed("items without a dict");
    requireWithin("pickleItems", dict.size + items.length / 2, this.file);
    for (let i = 0; i < items.length; i += 2) dict.set(items[i] ?? null, items[i + 1] ?? null);
  }

  private build(state: Pickled): void {
    const owner = this.top();
    if (owner instanceof Instance) owner.state ??= state;
  }

  private mark(): void {
    requireWithin("pickleDepth", this.outer.push(this.stack), this.file);
    this.stack = [];
  }

  private popToMark(): Pickled[] {
    const [items, below] = [this.stack, this.outer.pop()];
    if (!below) throw this.malformed("a missing mark");
    this.stack = below;
    return items;
  }

  private popMany(count: number): Pickled[] {
    if (this.stack.length < count) throw this.malformed("an empty stack");
    return this.stack.splice(-count);
  }

  private pop(): Pickled {
    const value = this.top();
    this.stack.pop();
    return value;
  }

  private top(): Pickled {
    const value = this.stack.at(-1);
    if (value === undefined) throw this.malformed("an empty stack");
    return value;
  }

  private remember(key: number): void {
    requireWithin("pickleMemo", key + 1, this.file);
    this.memo[key] = this.top();
  }

  private recall(key: number): Pickled {
    const value = this.memo[key];
    if (value === undefined) throw this.malformed("a reference to nothing");
    return this.share(value);
  }

  private share(value: Pickled): Pickled {
    if (isContainer(value)) requireWithin("pickleItems", this.shared.add(value).size, this.file);
    return value;
  }

  /** Moves past `size` bytes and returns where they start. */
  private skip(size: number): number {
    if (size > this.bytes.length - this.position) throw new OutOfBytes();
    this.position += size;
    return this.position - size;
  }

  private uint(size: 1 | 2 | 4 | 8): number {
    const start = this.skip(size);
    return size === 8 ? Number(this.bytes.readBigUInt64LE(start)) : this.bytes.readUIntLE(start, size);
  }

  private take(size: number): Buffer {
    return this.bytes.subarray(this.skip(size), this.position);
  }

  private text(size: number): string {
    const start = this.skip(size);
    requireWithin("textBytes", size, this.file);
    return this.bytes.toString("utf8", start, this.position);
  }

  private line(): string {
    const end = this.bytes.indexOf("\n", this.position);
    if (end < 0) throw new OutOfBytes();
    return this.text(end + 1 - this.position).slice(0, -1);
  }

  /** Little-endian two's complement. A bigint only where a number would round. */
  private integer(size: number): number | bigint {
    requireWithin("pickleIntegerBytes", size, this.file);
    const value = BigInt.asIntN(
      8 * size,
      BigInt(`0x0${Buffer.from(this.take(size)).reverse().toString("hex")}`),
    );
    return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  }

  private malformed(what: string): ShardsmithError {
    return damaged(this.file, `holds no valid pickle: ${what} near byte ${this.position}`);
  }
}

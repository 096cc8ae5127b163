// Seeded damage that knows the formats, so that it gets past their first checks.
import { seededRandom } from "../../src/base/random.js";
import { unpickle } from "../../src/containers/pickle/read.js";
import { Global, Instance, type Pickled } from "../../src/containers/pickle/values.js";
import { pickle } from "../../src/containers/pickle/write.js";
import { openMember, readZipDirectory } from "../../src/containers/zip/read.js";
import { layOutZip } from "../../src/containers/zip/write.js";
import type { ByteSource } from "../../src/io/files.js";
import { slice } from "../../src/io/files.js";

/** SHARDSMITH_FUZZ=20 runs twenty times as many seeds. */
export const FUZZ_FACTOR = Number(process.env.SHARDSMITH_FUZZ ?? 1);

export class Dice {
  private readonly random: () => number;

  constructor(seed: number) {
    this.random = seededRandom(seed);
  }

  below(count: number) {
    return Math.floor(this.random() * count);
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.below(choices.length)];
  }

  /** Nearly right, or at an edge. */
  number(near: number) {
    const edges = [
      0,
      1,
      -1,
      3,
      0.5,
      4096,
      65_535,
      2 ** 24,
      1e9,
      2 ** 31,
      2 ** 32,
      2 ** 53 - 1,
      2 ** 53,
      1e300,
    ];
    return this.pick(this.below(2) ? edges : [near + 1, near - 1, 2 * near, Math.floor(near / 2)]);
  }
}

export function inMemory(bytes: Buffer): ByteSource {
  const file = { name: "file", path: "file", size: bytes.length };
  const read = async (offset: number, length: number) => bytes.subarray(offset, offset + length);
  return slice({ file, start: 0, size: bytes.length, read }, 0, bytes.length);
}

/** Flips, overwrites, repeats or cuts bytes near `at`. */
export function damageBytes(original: Uint8Array, dice: Dice, at = dice.below(original.length)) {
  const bytes = Buffer.from(original);
  const end = Math.min(bytes.length, at + dice.pick([1, 1, 2, 4, 8, 40]));
  const kinds = [
    () => bytes.fill(bytes[at] ^ (1 << dice.below(8)), at, at + 1),
    () => bytes.fill(dice.below(256), at, at + 1),
    () => bytes.fill(dice.pick([0, 0xff, 0x7f]), at, end),
    () => bytes.fill(bytes.subarray(dice.below(bytes.length)), at, end),
    () => Buffer.concat([bytes.subarray(0, end), bytes.subarray(at)]),
    () => Buffer.concat([bytes.subarray(0, at), bytes.subarray(dice.below(2) ? end : bytes.length)]),
  ];
  return dice.pick(kinds)();
}

interface Place {
  readonly value: unknown;
  set(value: unknown): void;
  remove(): void;
}

function placesIn(root: unknown) {
  const places: Place[] = [];
  const owners = new Set([root]);
  for (const owner of owners) {
    if (typeof owner !== "object" || owner === null || owner instanceof Global) continue;
    if (ArrayBuffer.isView(owner) && !(owner instanceof Float64Array)) continue;
    for (const [key, value] of owner instanceof Map ? owner : Object.entries(owner)) {
      owners.add(value);
      if (owner instanceof Map) {
        owners.add(key);
        places.push({ value, set: (next) => owner.set(key, next), remove: () => owner.delete(key) });
        places.push({ value: key, set: (next) => owner.delete(key) && owner.set(next, value), remove() {} });
      } else if (!(owner instanceof Instance && (key === "args" || key === "bare"))) {
        const set = (next: unknown) => Reflect.set(owner, key, next);
        places.push({ value, set, remove: () => (Array.isArray(owner) ? owner.splice(+key, 1) : set(null)) });
      }
    }
  }
  return places;
}

const TEXTS = [
  "",
  "..",
  "../x",
  "/x",
  "__proto__",
  "constructor",
  "\x1b[2J\n",
  "9".repeat(30),
  "x".repeat(5000),
];

/** Changes one value of a tree in place, mostly to another of its type. */
export function damageTree<T>(root: T, dice: Dice, strangers: readonly unknown[] = []) {
  const places = placesIn(root);
  const { value, set, remove } = dice.pick(places);
  const kin = places.map((place) => place.value).filter((other) => other?.constructor === value?.constructor);
  const choice = dice.below(8);
  if (choice === 0) remove();
  else if (choice < 3)
    set(dice.pick([null, true, dice.number(2), dice.pick(TEXTS), [], [[2]], ...strangers]));
  else if (typeof value === "number") set(dice.number(value));
  else if (typeof value === "string")
    set(dice.pick([dice.pick(TEXTS), dice.pick(kin), value.replace(/\d+/, (n) => String(dice.number(+n)))]));
  else if (value instanceof Global) set(dice.pick(kin));
  else if (Array.isArray(value))
    set(dice.pick([[...value, ...value], value.toReversed(), value.slice(1), [1, ...value]]));
  else set(typeof value === "boolean" ? !value : dice.number(2));
  return root;
}

export function damageJson(bytes: Buffer, dice: Dice) {
  return Buffer.from(JSON.stringify(damageTree(JSON.parse(bytes.toString()), dice, [{}])));
}

export function damageSafetensors(bytes: Buffer, dice: Dice) {
  const start = 8 + Number(bytes.readBigUInt64LE());
  if (dice.below(4) === 0) return damageBytes(bytes, dice, dice.below(dice.pick([8, start])));
  const [header, size] = [damageJson(bytes.subarray(8, start), dice), Buffer.alloc(8)];
  size.writeUInt32LE(header.length);
  return Buffer.concat([size, header, bytes.subarray(start)]);
}

export function damagePickle(bytes: Buffer, dice: Dice) {
  if (dice.below(3) === 0) return damageBytes(bytes, dice);
  const root = [unpickle(bytes, "file").value];
  for (const { value, set } of placesIn(root)) {
    if (typeof value === "bigint" || value instanceof Uint8Array) set(null); // Our writer has no form for them.
  }
  const strangers = [new Map(), new Global("os", "system"), new Instance(null, [])];
  return pickle(damageTree(root, dice, strangers)[0] ?? (null as Pickled));
}

/** Hits a field of one of the records, in a zip or in many that lie end to end. */
export function damageZipRecords(bytes: Buffer, dice: Dice) {
  const records = [...bytes.toString("latin1").matchAll(/PK\p{Cc}{2}/gu)];
  return damageBytes(bytes, dice, Math.min(bytes.length - 1, dice.pick(records).index + dice.below(64)));
}

/** A sound zip, with right CRCs, around the changed pickle. */
async function withPickle(zip: Buffer, change: (pickled: Buffer) => Buffer) {
  const members = [];
  for (const member of await readZipDirectory(inMemory(zip))) {
    const content = await (await openMember(inMemory(zip), member)).read(0, member.size);
    members.push({
      name: member.name,
      content: member.name.endsWith("data.pkl") ? change(content) : content,
    });
  }
  const plan = layOutZip(members, 0);
  const bytes = Buffer.alloc(plan.size);
  for (const patch of plan.framing(() => 0)) bytes.set(patch.bytes, patch.offset);
  return bytes;
}

export async function damageTorch(zip: Buffer, dice: Dice) {
  return dice.below(4) === 0
    ? damageZipRecords(zip, dice)
    : withPickle(zip, (bytes) => damagePickle(bytes, dice));
}

/** Before torch 1.6: five pickles and then the data. */
export function damageLegacyTorch(bytes: Buffer, dice: Dice) {
  let start = 0;
  for (let skipped = dice.pick([2, 3, 3, 3, 4]); skipped > 0; skipped--)
    start += unpickle(bytes.subarray(start), "file").size;
  const end = start + unpickle(bytes.subarray(start), "file").size;
  return Buffer.concat([
    bytes.subarray(0, start),
    damagePickle(bytes.subarray(start, end), dice),
    bytes.subarray(end),
  ]);
}

// CTranslate2's model.bin, version 6. Little-endian, with no padding and no table of contents:
//   u32 version, string spec, u32 revision, u32 count, the variables, u32 count, pairs of strings (alias, variable).
// A string is a u16 length, then its bytes with a closing NUL.
// A variable is its name, u8 rank, u32 for each axis, u8 type, u32 byte count, then its data.
import { range } from "../base/collections.js";
import type { DType } from "../base/dtype.js";
import { damaged, present, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { requireWithin } from "../base/limits.js";
import { formatBytes, formatShape } from "../base/text.js";
import type { ByteSource } from "../io/files.js";
import { NUMBER_READERS } from "../io/numbers.js";
import { denseTensor, type StoredTensor, sizeOf, type TensorHeader } from "../layout/storage.js";
import { checkHeader } from "./header.js";
import type { OutputFile, Patch } from "./output.js";

const VERSION = 6;
/** By their codes. */
const TYPES: readonly DType[] = ["fp32", "int8", "int16", "int32", "fp16", "bf16"];

/** A variable that sets something, and is no weight: one number, or a short list. */
export interface Option {
  readonly dtype: DType;
  readonly value: number | readonly number[];
}

export interface ModelBin<Tensor> {
  readonly spec: string;
  readonly revision: number;
  readonly options: ReadonlyMap<string, Option>;
  readonly tensors: readonly Tensor[];
  /** From another name to the variable's own. */
  readonly aliases: ReadonlyMap<string, string>;
}

class Cursor {
  position = 0;
  private start = 0;
  private window: Buffer = Buffer.alloc(0);

  constructor(private readonly source: ByteSource) {}

  /** Each header lies behind the data of the variable before, so a little is read ahead. */
  async take(size: number): Promise<Buffer> {
    if (this.position + size > this.start + this.window.length) {
      this.start = this.position;
      this.window = await this.source.read(
        this.start,
        Math.max(size, Math.min(16384, this.source.size - this.start)),
      );
    }
    this.position += size;
    return this.window.subarray(this.position - size - this.start, this.position - this.start);
  }

  async number(size: 1 | 2 | 4): Promise<number> {
    return (await this.take(size)).readUIntLE(0, size);
  }

  async text(): Promise<string> {
    return (await this.take(await this.number(2))).subarray(0, -1).toString();
  }
}

/** A variable without axes is an option, and so is a list that `isListOption` names. */
export async function readModelBin(
  source: ByteSource,
  isListOption: (name: string) => boolean,
): Promise<ModelBin<StoredTensor>> {
  const [cursor, { file }] = [new Cursor(source), source];
  checkVersion(await cursor.number(4), file.name);
  const [spec, revision, count] = [await cursor.text(), await cursor.number(4), await cursor.number(4)];
  requireWithin("tensors", count, file.name);
  const [options, tensors, names] = [new Map<string, Option>(), [] as StoredTensor[], new Set<string>()];
  for (let i = 0; i < count; i++) {
    const header = await readHeader(cursor, file.name);
    const { name, dtype, shape } = header;
    if (names.size === names.add(name).size) throw damaged(file.name, `has ${name} twice`);
    if (shape.length === 0 || (shape.length === 1 && isListOption(name) && sizeOf(header) < 1 << 16)) {
      const [bytes, each] = [await cursor.take(sizeOf(header)), sizeOf({ dtype, shape: [] })];
      const values = range(bytes.length / each).map((at) => present(NUMBER_READERS[dtype])(bytes, at * each));
      options.set(name, { dtype, value: shape.length === 0 ? present(values[0]) : values });
    } else {
      tensors.push(denseTensor(header, file, cursor.position));
      cursor.position += sizeOf(header);
    }
  }
  const aliases = new Map<string, string>();
  for (let left = await cursor.number(4); left > 0; left--) {
    const [alias, name] = [await cursor.text(), await cursor.text()];
    if (!names.has(name) || names.has(alias) || aliases.has(alias))
      throw damaged(file.name, `has a wrong alias ${alias} for ${name}`);
    aliases.set(alias, name);
  }
  if (cursor.position !== source.size) throw damaged(file.name, "has surplus bytes");
  return { spec, revision, options, tensors, aliases };
}

function checkVersion(version: number, file: string): void {
  if (version === VERSION) return;
  if (version === 0 || version > 100) throw damaged(file, "is not a CTranslate2 model");
  throw new ShardsmithError(
    "unsupported",
    `${file} is of version ${version}, and only ${VERSION} is read, which CTranslate2 3.0 and later write. Convert the model that it was made from.`,
  );
}

async function readHeader(cursor: Cursor, file: string): Promise<TensorHeader> {
  const name = await cursor.text();
  const axes = await cursor.take(4 * (await cursor.number(1)));
  const shape = range(axes.length / 4).map((axis) => axes.readUInt32LE(4 * axis));
  checkHeader({ name, shape }, file);
  const [dtype, size] = [TYPES[await cursor.number(1)], await cursor.number(4)];
  if (!dtype) throw damaged(file, `gives ${name} an unknown type`);
  if (size !== sizeOf({ dtype, shape }))
    throw damaged(file, `gives ${name} ${size} bytes, which is not ${dtype} ${formatShape(shape)}`);
  return { name, dtype, shape };
}

function unsigned(size: 1 | 2 | 4, value: number): Buffer {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntLE(value, 0, size);
  return bytes;
}

const text = (value: string): Buffer =>
  Buffer.concat([unsigned(2, Buffer.byteLength(value) + 1), Buffer.from(`${value}\0`)]);

function headerBytes(header: TensorHeader): Buffer {
  const { name, dtype, shape } = header;
  const axes = shape.map((size) => unsigned(4, size));
  return Buffer.concat([
    text(name),
    unsigned(1, shape.length),
    ...axes,
    unsigned(1, TYPES.indexOf(dtype)),
    unsigned(4, sizeOf(header)),
  ]);
}

function optionBytes(name: string, { dtype, value }: Option): Buffer {
  const size = sizeOf({ dtype, shape: [] });
  const data = [value].flat().map((number) => {
    const bytes = Buffer.alloc(size);
    if (dtype === "fp32") bytes.writeFloatLE(number);
    else bytes.writeIntLE(number, 0, size);
    return bytes;
  });
  return Buffer.concat([
    headerBytes({ name, dtype, shape: typeof value === "number" ? [] : [value.length] }),
    ...data,
  ]);
}

/** The options come first, and then the tensors in the order given. The loader minds no order. */
export function layOutModelBin(
  name: string,
  { spec, revision, options, tensors, aliases }: ModelBin<TensorHeader>,
): { file: OutputFile; tensors: StoredTensor<OutputFile>[] } {
  refuseIfAny(
    "unsupported",
    `${name} holds no tensor of 4 GiB or more. Pass --dtype fp16 or bf16, or --quantize int8:`,
    tensors
      .filter((tensor) => sizeOf(tensor) >= 2 ** 32)
      .map((tensor) => `${tensor.name} has ${formatBytes(sizeOf(tensor))}.`),
  );
  const patches: Patch[] = [];
  let size = 0;
  const append = (parts: readonly Buffer[], dataBytes = 0): number => {
    const bytes = Buffer.concat(parts);
    patches.push({ offset: size, bytes });
    size += bytes.length + dataBytes;
    return size - dataBytes;
  };
  append([
    unsigned(4, VERSION),
    text(spec),
    unsigned(4, revision),
    unsigned(4, options.size + tensors.length),
  ]);
  append([...options].map((option) => optionBytes(...option)));
  const placed = tensors.map((header) => ({ header, offset: append([headerBytes(header)], sizeOf(header)) }));
  append([unsigned(4, aliases.size), ...[...aliases].flat().map(text)]);
  const file = { name, size, framing: () => patches };
  return { file, tensors: placed.map(({ header, offset }) => denseTensor(header, file, offset)) };
}

// safetensors: a 64-bit header length, a JSON header, and the tensors end to end.
import { roundUp, sum } from "../base/collections.js";
import { DTYPES, dtypeNamed } from "../base/dtype.js";
import { damaged, ShardsmithError } from "../base/errors.js";
import { LIMITS, moreThan, requireModestJson, requireWithin } from "../base/limits.js";
import { formatShape } from "../base/text.js";
import { type Config, isConfig, isCountList, type Value } from "../base/values.js";
import type { ByteSource } from "../io/files.js";
import { denseTensor, type StoredTensor, sizeOf, type TensorHeader } from "../layout/storage.js";
import { checkHeader } from "./header.js";
import type { OutputFile } from "./output.js";

export async function readSafetensors(source: ByteSource): Promise<StoredTensor[]> {
  const { file } = source;
  const headerSize = Number((await source.read(0, 8)).readBigUInt64LE());
  if (headerSize > LIMITS.headerBytes.most)
    throw damaged(file.name, `is not a safetensors file: it claims ${moreThan("headerBytes")}`);
  const { __metadata__, ...header } = parseHeader(await source.read(8, headerSize), file.name);
  const names = Object.keys(header);
  requireWithin("tensors", names.length, file.name);
  const entries = names.map((name) => parseEntry(name, header[name], file.name));
  entries.sort((a, b) => a.begin - b.begin || a.end - b.end);

  const dataStart = 8 + headerSize;
  let used = 0;
  for (const { name, begin, end } of entries) {
    if (begin !== used) throw damaged(file.name, `has a gap or an overlap before ${name}`);
    used = end;
  }
  if (dataStart + used !== source.size) {
    const fault = dataStart + used > source.size ? "is truncated" : "has surplus bytes";
    throw damaged(
      file.name,
      `${fault}: its header describes ${dataStart + used} bytes, and it has ${source.size}`,
    );
  }
  return entries.map((entry) => denseTensor(entry, file, dataStart + entry.begin));
}

function parseHeader(bytes: Buffer, file: string): Config {
  const text = bytes.toString();
  requireModestJson(text, file);
  try {
    const header: unknown = JSON.parse(text);
    if (isConfig(header)) return header;
  } catch {
    // Reported below.
  }
  throw damaged(file, "has no valid safetensors header");
}

function parseEntry(
  name: string,
  entry: Value | undefined,
  file: string,
): TensorHeader & { begin: number; end: number } {
  const { dtype: typeName, shape, data_offsets: offsets } = isConfig(entry) ? entry : ({} as Config);
  const [begin, end] = isCountList(offsets) && offsets.length === 2 ? offsets : [];
  if (typeof typeName !== "string" || !isCountList(shape) || begin === undefined || end === undefined) {
    throw damaged(file, `has a malformed header entry for ${name}`);
  }
  checkHeader({ name, shape }, file);
  const dtype = dtypeNamed("safetensors", typeName);
  if (!dtype) throw new ShardsmithError("unsupported", `${file}: ${name} has the unknown type ${typeName}.`);
  if (end - begin !== sizeOf({ dtype, shape })) {
    throw damaged(file, `gives ${name} ${end - begin} bytes, which is not ${typeName} ${formatShape(shape)}`);
  }
  return { name, dtype, shape, begin, end };
}

export function layOutSafetensors(
  name: string,
  headers: readonly TensorHeader[],
): { file: OutputFile; tensors: StoredTensor<OutputFile>[] } {
  // Wider types first, so that every tensor is aligned to its element size.
  const ordered = headers.toSorted((a, b) => DTYPES[b.dtype].bits - DTYPES[a.dtype].bits);
  let end = 0;
  const entries = ordered.map((header) => {
    const begin = end;
    end += sizeOf(header);
    return {
      header,
      begin,
      json: { dtype: DTYPES[header.dtype].safetensors, shape: header.shape, data_offsets: [begin, end] },
    };
  });
  const json = JSON.stringify({
    __metadata__: { format: "pt" },
    ...Object.fromEntries(entries.map((entry) => [entry.header.name, entry.json])),
  });
  const bytes = Buffer.alloc(roundUp(8 + Buffer.byteLength(json), 64), " ");
  bytes.writeBigUInt64LE(BigInt(bytes.length - 8));
  bytes.write(json, 8);
  const file = { name, size: bytes.length + sum(headers.map(sizeOf)), framing: () => [{ offset: 0, bytes }] };
  return {
    file,
    tensors: entries.map(({ header, begin }) => denseTensor(header, file, bytes.length + begin)),
  };
}

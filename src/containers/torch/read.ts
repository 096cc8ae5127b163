// Reads what `torch.save` wrote, as a zip or in the layout before torch 1.6, without reading any weight.
import { crc32 } from "node:zlib";
import type { Checksum } from "../../addon/transfer.js";
import { mapConcurrently, sum } from "../../base/collections.js";
import { byteSize, type DType, dtypeNamed } from "../../base/dtype.js";
import { damaged, ShardsmithError } from "../../base/errors.js";
import { LIMITS, requireWithin } from "../../base/limits.js";
import { isCount, isCountList } from "../../base/values.js";
import { type ByteSource, slice } from "../../io/files.js";
import type { StoredTensor } from "../../layout/storage.js";
import { checkHeader } from "../header.js";
import { type Unpickled, unpickle, unpicklePrefix } from "../pickle/read.js";
import { classOf, fieldsOf, Global, Instance, PersistentId, type Pickled } from "../pickle/values.js";
import { openMember, readZipDirectory, startsLikeZip } from "../zip/read.js";

export interface TorchArchive {
  readonly root: Pickled;
  /** Where a value of the pickle lies in the file, if it is a tensor. */
  tensor(name: string, value: Pickled | undefined): StoredTensor | undefined;
}

type Storages = ReadonlyMap<string, ByteSource & { readonly checksum?: Checksum | undefined }>;

const LEGACY_MAGIC = Buffer.from("8a0a6cfc9c46f9206aa85019", "hex");

export async function readTorchArchive(source: ByteSource): Promise<TorchArchive> {
  const head = await source.read(0, Math.min(32, source.size));
  const read = startsLikeZip(head)
    ? readZipLayout
    : head.includes(LEGACY_MAGIC)
      ? readLegacyLayout
      : undefined;
  if (!read)
    throw damaged(source.file.name, source.size === 0 ? "is empty" : "is not a file that torch.save wrote");
  const { root, storages } = await read(source);
  return { root, tensor: (name, value) => locateTensor(name, value, storages, source.file.name) };
}

async function readZipLayout(zip: ByteSource): Promise<{ root: Pickled; storages: Storages }> {
  // Members lie below one top folder of any name.
  const members = new Map(
    (await readZipDirectory(zip)).map((member) => [member.name.replace(/^[^/]*\//, ""), member]),
  );
  const content = async (name: string): Promise<Buffer | undefined> => {
    const member = members.get(name);
    if (!member) return undefined;
    requireWithin("pickleBytes", member.size, zip.file.name);
    const bytes = await (await openMember(zip, member)).read(0, member.size);
    if (member.crc === undefined || member.crc === crc32(bytes)) return bytes;
    throw damaged(zip.file.name, `is damaged: its ${name} does not have the CRC that is stored with it`);
  };
  const storageMembers = [...members].filter(([name]) => name.startsWith("data/"));
  const pickled = await content("data.pkl");
  if (!pickled) throw damaged(zip.file.name, "is a zip without the data.pkl of torch.save");
  if (members.get("byteorder")?.size === "big".length) throw bigEndian(zip.file.name);
  const storages = await mapConcurrently(storageMembers, async ([name, member]) => {
    const [data, { size, crc }] = [await openMember(zip, member), member];
    const checksum = crc === undefined ? undefined : { offset: data.start, size, crc };
    return [name.slice("data/".length), { ...data, checksum }] as const;
  });
  return { root: unpickle(pickled, zip.file.name).value, storages: new Map(storages) };
}

/** Five pickles (magic, version, system, the object, storage keys), then each storage behind its element count. */
async function readLegacyLayout(source: ByteSource): Promise<{ root: Pickled; storages: Storages }> {
  const file = source.file.name;
  let position = 0;
  const next = async (): Promise<Unpickled> => {
    const result = await unpickleAt(source, position);
    position += result.size;
    return result;
  };
  const [, , system, object, keys] = [await next(), await next(), await next(), await next(), await next()];
  if (fieldsOf(system.value).get("little_endian") === false) throw bigEndian(file);

  const references = object.persistentIds.flatMap((id) => storageReference(id) ?? []);
  const sizes = new Map(references.map(({ key, dtype, elements }) => [key, byteSize(dtype, elements)]));
  requireWithin("tensors", sizes.size, file);
  const storages = new Map<string, ByteSource>();
  for (const key of Array.isArray(keys.value) ? keys.value : []) {
    const size = typeof key === "string" ? sizes.get(key) : undefined;
    if (size === undefined) throw damaged(file, "lists a storage that no tensor describes");
    storages.set(String(key), slice(source, position + 8, size));
    position += 8 + size;
  }
  return { root: object.value, storages };
}

/** Nothing says how long such a pickle is, so ever longer prefixes are tried. */
async function unpickleAt(source: ByteSource, position: number): Promise<Unpickled> {
  const most = Math.min(source.size - position, LIMITS.pickleBytes.most);
  for (let size = 1 << 16; size < most; size *= 4) {
    const result = unpicklePrefix(await source.read(position, size), source.file.name);
    if (result) return result;
  }
  return unpickle(await source.read(position, most), source.file.name);
}

function bigEndian(file: string): ShardsmithError {
  return new ShardsmithError(
    "unsupported",
    `${file} is big-endian. Save it again on a little-endian machine.`,
  );
}

/** The persistent id is ("storage", class, key, device, element count), and in old files a view after that. */
function storageReference(
  value: Pickled | undefined,
): { key: string; dtype: DType; elements: number } | undefined {
  const [tag, type, key, , elements, view] =
    value instanceof PersistentId && Array.isArray(value.id) ? value.id : [];
  if (
    tag !== "storage" ||
    !(type instanceof Global) ||
    typeof key !== "string" ||
    !isCount(elements) ||
    view
  ) {
    return undefined;
  }
  const dtype = type.name === "UntypedStorage" ? "uint8" : dtypeNamed("storage", type.name);
  return dtype && { key, dtype, elements };
}

/** The call that rebuilds a plain tensor, from inside those that make it a parameter or give it attributes. */
function rebuildCall(value: Pickled | undefined): Instance | undefined {
  if (!(value instanceof Instance)) return undefined;
  const [first = null, , inner] = value.args;
  const call = /^torch\._utils\._rebuild_parameter/.test(classOf(value))
    ? first
    : classOf(value) === "torch._tensor._rebuild_from_type_v2" && Array.isArray(inner)
      ? new Instance(first, inner)
      : value;
  return call instanceof Instance && /^torch\._utils\._rebuild_tensor(_v[23])?$/.test(classOf(call))
    ? call
    : undefined;
}

function locateTensor(
  name: string,
  value: Pickled | undefined,
  storages: Storages,
  file: string,
): StoredTensor | undefined {
  const call = rebuildCall(value);
  if (!call) return undefined;
  const [id, start, shape, strides, , , explicitType] = call.args;
  const reference = storageReference(id);
  const storage = reference && storages.get(reference.key);
  // Version 3 has untyped storage, for types that have no storage class.
  const dtype = explicitType instanceof Global ? dtypeNamed("torch", explicitType.name) : reference?.dtype;
  if (
    !storage ||
    !dtype ||
    !isCount(start) ||
    !isCountList(shape) ||
    !isCountList(strides) ||
    strides.length !== shape.length
  ) {
    throw damaged(file, `has no readable data for ${name}`);
  }
  checkHeader({ name, shape }, file);
  const span = shape.includes(0)
    ? 0
    : start + 1 + sum(shape.map((size, axis) => (size - 1) * (strides[axis] ?? 0)));
  if (byteSize(dtype, span) > storage.size)
    throw damaged(file, `has less data for ${name} than its shape needs`);
  const offset = storage.start + byteSize(dtype, start);
  return {
    name,
    dtype,
    shape,
    chunks: [
      { origin: shape.map(() => 0), shape, strides, file: storage.file, offset, checksum: storage.checksum },
    ],
  };
}

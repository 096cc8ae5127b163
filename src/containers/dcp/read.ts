// torch.distributed.checkpoint: a pickled index, `.metadata`, over data files of torch.save zips laid end to end.
import { posix } from "node:path";
import { append, groupBy, mapConcurrently, unique } from "../../base/collections.js";
import { dtypeNamed } from "../../base/dtype.js";
import { damaged, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import { formatShape } from "../../base/text.js";
import { isCount, isCountList, sameValue } from "../../base/values.js";
import { readBytes, slice, withBytes } from "../../io/files.js";
import { type Folder, staysInside } from "../../io/folder.js";
import { refuseLinkedFolders } from "../../io/links.js";
import type { Chunk, StoredTensor, TensorHeader } from "../../layout/storage.js";
import { checkHeader } from "../header.js";
import { unpickle } from "../pickle/read.js";
import { fieldsOf, Global, Instance, type Pickled } from "../pickle/values.js";
import { readTorchArchive } from "../torch/read.js";

/** Where one zip lies. `file` is relative to the checkpoint's folder. */
interface Item {
  readonly file: string;
  readonly offset: number;
  readonly length: number;
}

export interface DcpTensor extends TensorHeader {
  readonly pieces: readonly (Item & { readonly origin: number[]; readonly shape: number[] })[];
}

export interface DcpIndex {
  readonly tensors: readonly DcpTensor[];
  readonly objects: ReadonlyMap<string, Item>;
}

export async function readDcpIndex(folder: Folder, directory: string): Promise<DcpIndex> {
  const file = await folder.file(posix.join(directory, ".metadata"));
  requireWithin("pickleBytes", file.size, file.name);
  const metadata = fieldsOf(unpickle(await readBytes(file), file.name).value);
  const malformed = (what: string): ShardsmithError => damaged(file.name, `has no valid entry for ${what}`);

  const [stored, entries] = [
    fieldsOf(metadata.get("storage_data")),
    fieldsOf(metadata.get("state_dict_metadata")),
  ];
  requireWithin("chunks", stored.size, file.name);
  requireWithin("tensors", entries.size, file.name);

  const items = new Map<string, Item>();
  for (const [index, info] of stored) {
    const [name, origin] = [fieldsOf(index).get("fqn"), sizeList(fieldsOf(index).get("offset"))];
    const [path, offset, length] = ["relative_path", "offset", "length"].map((key) =>
      fieldsOf(info).get(key),
    );
    if (typeof name !== "string" || typeof path !== "string" || !isCount(offset) || !isCount(length)) {
      throw malformed("a stored item");
    }
    if (!staysInside(path)) {
      throw new ShardsmithError(
        "damaged-file",
        `${file.name} puts ${name} in ${JSON.stringify(path)}, which is not a file inside its folder.`,
      );
    }
    items.set(itemKey(name, origin), { file: directory ? `${directory}/${path}` : path, offset, length });
  }

  await refuseLinkedFolders(
    folder,
    file.name,
    Array.from(items.values(), (item) => item.file),
  );

  const tensors: DcpTensor[] = [];
  const objects = new Map<string, Item>();
  for (const [name, entry] of entries) {
    if (typeof name !== "string") throw malformed("a key");
    const parsed = fieldsOf(entry).has("chunks") ? parseTensor(name, entry, items) : items.get(itemKey(name));
    if (!parsed) throw malformed(name);
    if ("pieces" in parsed) tensors.push(parsed);
    else objects.set(name, parsed);
  }
  for (const tensor of tensors) checkHeader(tensor, file.name);
  return { tensors, objects };
}

const itemKey = (name: string, origin: readonly number[] = []): string => `${name}@${origin.join()}`;

/** The numbers of a `torch.Size`. */
function sizeList(value: Pickled | undefined): number[] | undefined {
  const list = value instanceof Instance ? value.args[0] : value;
  return isCountList(list) ? list : undefined;
}

function parseTensor(name: string, entry: Pickled, items: ReadonlyMap<string, Item>): DcpTensor | undefined {
  const [properties, size, chunks] = ["properties", "size", "chunks"].map((key) => fieldsOf(entry).get(key));
  // The properties are a tuple that starts with the type; before torch 2.2 they were attributes.
  const state = properties instanceof Instance ? properties.state : undefined;
  const type = Array.isArray(state) ? state[0] : fieldsOf(properties).get("dtype");
  const [dtype, shape] = [
    type instanceof Global ? dtypeNamed("torch", type.name) : undefined,
    sizeList(size),
  ];
  if (!dtype || !shape || !Array.isArray(chunks)) return undefined;

  const pieces = chunks.flatMap((chunk) => {
    const [origin, sizes] = ["offsets", "sizes"].map((key) => sizeList(fieldsOf(chunk).get(key)));
    const item = items.get(itemKey(name, origin));
    if (!item || origin?.length !== shape.length || sizes?.length !== shape.length) return [];
    const inside = shape.every((limit, axis) => (origin[axis] ?? 0) + (sizes[axis] ?? 0) <= limit);
    return inside ? [{ ...item, origin, shape: sizes }] : [];
  });
  return pieces.length === chunks.length ? { name, dtype, shape, pieces } : undefined;
}

/** Opens each piece's zip to find its data. Files that hold only other tensors need not exist. */
export async function locateDcpTensors(
  folder: Folder,
  tensors: readonly DcpTensor[],
): Promise<StoredTensor[]> {
  const pieces = tensors.flatMap((tensor) => tensor.pieces.map((piece) => ({ tensor, piece })));
  const byFile = groupBy(pieces, ({ piece }) => piece.file);
  await requireFiles(folder, unique(byFile.keys()));

  const located = await mapConcurrently([...byFile], async ([name, inFile]) =>
    withBytes(await folder.file(name), (source) =>
      mapConcurrently(inFile, async ({ tensor, piece }) => {
        const archive = await readTorchArchive(slice(source, piece.offset, piece.length));
        const found = archive.tensor(tensor.name, archive.root);
        const [chunk] = found?.chunks ?? [];
        if (!chunk || found?.dtype !== tensor.dtype || !sameValue([...chunk.shape], piece.shape)) {
          throw damaged(
            name,
            `does not hold the ${tensor.dtype} ${formatShape(piece.shape)} of ${tensor.name} that .metadata describes`,
          );
        }
        return { tensor, chunk: { ...chunk, origin: piece.origin } };
      }),
    ),
  );
  const chunks = new Map<DcpTensor, Chunk[]>();
  for (const { tensor, chunk } of located.flat()) append(chunks, tensor, chunk);
  return tensors.map((tensor) => ({
    name: tensor.name,
    dtype: tensor.dtype,
    shape: tensor.shape,
    chunks: chunks.get(tensor) ?? [],
  }));
}

async function requireFiles(folder: Folder, names: readonly string[]): Promise<void> {
  refuseIfAny(
    "not-found",
    `Data files that .metadata names are missing from ${folder.label}. Copy every rank's files:`,
    await folder.missing(names),
  );
}

/** Megatron stores an object as a list that holds it. */
export async function readDcpObject(folder: Folder, item: Item): Promise<Pickled> {
  await requireFiles(folder, [item.file]);
  const { root } = await withBytes(await folder.file(item.file), (source) =>
    readTorchArchive(slice(source, item.offset, item.length)),
  );
  return Array.isArray(root) ? (root[0] ?? null) : root;
}

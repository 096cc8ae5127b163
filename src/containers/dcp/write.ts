// Lays out a torch.distributed.checkpoint folder. A loader reads whole chunks, so they are kept small.
import { posix } from "node:path";
import { append, cached, flatMap, packRuns } from "../../base/collections.js";
import { DTYPES } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import {
  type Chunk,
  denseStrides,
  indicesIn,
  type StoredTensor,
  sizeOf,
  type TensorHeader,
} from "../../layout/storage.js";
import { type OutputFile, wholeFile } from "../output.js";
import { type Dict, dictOf, Global, Instance, type Pickled, plainObject, Tuple } from "../pickle/values.js";
import { pickle } from "../pickle/write.js";
import { layOutTorchArchive, repeatArchive, type TorchArchivePlan } from "../torch/write.js";

export interface DcpContent {
  /** Each is cut into one chunk for each index into its first `stackRank` axes. */
  readonly tensors: readonly (TensorHeader & { readonly stackRank: number })[];
  /** The keys of objects whose value is None. */
  readonly emptyObjects: readonly string[];
}

const METADATA = "torch.distributed.checkpoint.metadata";

export function layOutDcp(
  directory: string,
  { tensors, emptyObjects }: DcpContent,
  maxFileSize: number,
): { files: OutputFile[]; tensors: StoredTensor<OutputFile>[] } {
  const templates = new Map<string, Template>();
  const pieces = flatMap(tensors, (tensor) => {
    const shape = tensor.shape.map((size, axis) => (axis < tensor.stackRank ? 1 : size));
    const template = cached(templates, `${tensor.dtype} ${shape}`, () => templateFor({ ...tensor, shape }));
    return indicesIn(tensor.shape.slice(0, tensor.stackRank)).map((index) => ({
      tensor,
      origin: shape.map((_, axis) => index[axis] ?? 0),
      template,
    }));
  });
  const chunks = new Map<TensorHeader, Chunk<OutputFile>[]>();
  const storage: Dict = new Map();

  const dataFiles = packRuns(pieces, ({ template }) => sizeOf(template.header), maxFileSize).map(
    (run, number) => {
      const base = `__0_${number}.distcp`;
      const archives: TorchArchivePlan[] = [];
      const file = {
        name: posix.join(directory, base),
        size: 0,
        framing: (crcOf) => flatMap(archives, (archive) => archive.framing(crcOf)),
      } satisfies OutputFile;
      const add = (original: TorchArchivePlan): { archive: TorchArchivePlan; info: Instance } => {
        const archive = repeatArchive(original, file.size);
        const info = storageInfo(base, file.size, archive.size);
        archives.push(archive);
        file.size += archive.size;
        return { archive, info };
      };
      if (number === 0) {
        const { info } = add(layOutTorchArchive(() => [null])); // All empty objects share these bytes.
        for (const key of emptyObjects) storage.set(itemIndex(key), info);
      }
      for (const { tensor, origin, template } of run) {
        const { header, strides } = template;
        const { archive, info } = add(template.archive);
        const checksum = archive.rangeOf(header);
        append(chunks, tensor, {
          origin,
          shape: header.shape,
          strides,
          file,
          offset: checksum.offset,
          checksum,
        });
        storage.set(itemIndex(tensor.name, origin), info);
      }
      return file;
    },
  );

  const stored = tensors.map((tensor) => ({ ...tensor, chunks: present(chunks.get(tensor)) }));
  const entries: Dict = new Map([
    ...stored.map((tensor) => [tensor.name, tensorEntry(tensor)] as const),
    ...emptyObjects.map((key) => [key, plainObject(METADATA, "BytesStorageMetadata", null)] as const),
  ]);
  const metadata = record("Metadata", {
    state_dict_metadata: entries,
    planner_data: null,
    storage_data: storage,
  });
  return {
    files: [...dataFiles, wholeFile(posix.join(directory, ".metadata"), pickle(metadata))],
    tensors: stored,
  };
}

/** A chunk's archive holds no name, so one plan serves all chunks of a type and a shape. */
interface Template {
  readonly header: TensorHeader;
  readonly strides: readonly number[];
  readonly archive: TorchArchivePlan;
}

function templateFor(header: TensorHeader): Template {
  return {
    header,
    strides: denseStrides(header.shape),
    archive: layOutTorchArchive((saved) => saved(header)),
  };
}

const record = (name: string, fields: Record<string, Pickled>): Instance =>
  plainObject(METADATA, name, dictOf(fields));
const torchSize = (sizes: readonly number[]): Instance =>
  new Instance(new Global("torch", "Size"), [new Tuple(sizes)]);

function itemIndex(fqn: string, origin?: readonly number[]): Instance {
  return record("MetadataIndex", { fqn, index: null, ...(origin && { offset: torchSize(origin) }) });
}

function storageInfo(file: string, offset: number, length: number): Instance {
  return plainObject(
    "torch.distributed.checkpoint.filesystem",
    "_StorageInfo",
    dictOf({ relative_path: file, offset, length }),
  );
}

function tensorEntry({ dtype, shape, chunks }: StoredTensor<OutputFile>): Instance {
  // (type, layout, requires_grad, memory format, pinned)
  const properties = new Tuple([
    new Global("torch", present(DTYPES[dtype].torch ?? undefined)),
    new Instance(new Global("torch.serialization", "_get_layout"), ["torch.strided"]),
    false,
    new Instance(new Global(METADATA, "_MEM_FORMAT_ENCODING"), [0]),
    false,
  ]);
  return record("TensorStorageMetadata", {
    properties: plainObject(METADATA, "TensorProperties", properties),
    size: torchSize(shape),
    chunks: chunks.map((chunk) =>
      record("ChunkStorageMetadata", { offsets: torchSize(chunk.origin), sizes: torchSize(chunk.shape) }),
    ),
  });
}

// Lays out what `torch.save` would write, with room for the tensors' data.
import type { ByteRange } from "../../addon/transfer.js";
import { cached, product } from "../../base/collections.js";
import { DTYPES } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import { denseStrides, sizeOf, type TensorHeader } from "../../layout/storage.js";
import { Global, Instance, PersistentId, type Pickled, Tuple } from "../pickle/values.js";
import { pickle } from "../pickle/write.js";
import { layOutZip, type ZipPlan } from "../zip/write.js";

export interface TorchArchivePlan extends Pick<ZipPlan, "size" | "framing"> {
  rangeOf(tensor: TensorHeader): ByteRange;
}

/** `build` makes the object to save, and calls `tensor` for each tensor in it. */
export function layOutTorchArchive(
  build: (tensor: (header: TensorHeader) => Pickled) => Pickled,
  start = 0,
): TorchArchivePlan {
  const keys = new Map<TensorHeader, number>();
  const root = build((header) => {
    keys.set(header, keys.size);
    return pickledTensor(header, keys.size - 1);
  });
  const small = [
    { name: "archive/data.pkl", content: pickle(root) },
    { name: "archive/byteorder", content: Buffer.from("little") },
    { name: "archive/version", content: Buffer.from("3\n") },
  ];
  const storages = [...keys].map(([header, key]) => ({
    name: `archive/data/${key}`,
    content: sizeOf(header),
  }));
  const { size, framing, ranges } = layOutZip([...small, ...storages], start);
  return { size, framing, rangeOf: (header) => present(ranges[small.length + present(keys.get(header))]) };
}

/** The same archive for other data, `shift` bytes further on or in another file. Its ranges are its own. */
export function repeatArchive(archive: TorchArchivePlan, shift = 0): TorchArchivePlan {
  const ranges = new Map<ByteRange, ByteRange>();
  const own = (range: ByteRange): ByteRange =>
    cached(ranges, range, () => ({ offset: range.offset + shift, size: range.size }));
  return {
    size: archive.size,
    rangeOf: (header) => own(archive.rangeOf(header)),
    framing: (crcOf) =>
      archive
        .framing((range) => crcOf(own(range)))
        .map(({ offset, bytes }) => ({ offset: offset + shift, bytes })),
  };
}

function pickledTensor({ dtype, shape }: TensorHeader, key: number): Instance {
  const storageClass = new Global("torch", present(DTYPES[dtype].storage ?? undefined));
  const storage = new PersistentId(new Tuple(["storage", storageClass, String(key), "cpu", product(shape)]));
  const hooks = new Instance(new Global("collections", "OrderedDict"), []);
  const args = [storage, 0, new Tuple(shape), new Tuple(denseStrides(shape)), false, hooks];
  return new Instance(new Global("torch._utils", "_rebuild_tensor_v2"), args);
}

// Intel Gaudi's fork pads each expert's tokens to one of a few learned sizes, and saves those beside the router. They do
// not change what the model computes. Its converter keeps them in a file of their own, which its loader reads back.
import { crc32 } from "node:zlib";
import { cached, groupBy, mapConcurrently, product, range } from "../../base/collections.js";
import { byteSize, DTYPES } from "../../base/dtype.js";
import { damaged, present } from "../../base/errors.js";
import type { Dict, Pickled } from "../../containers/pickle/values.js";
import { layOutTorchArchive } from "../../containers/torch/write.js";
import { withBytes } from "../../io/files.js";
import type { Layout } from "../../layout/grid.js";
import {
  denseStrides,
  indicesIn,
  type StoredTensor,
  sizeOf,
  type TensorHeader,
} from "../../layout/storage.js";
import type { Site } from "../../mapping/slots.js";
import type { Assets } from "../assets.js";
import type { Rank } from "./ranks.js";
import type { MegatronPart } from "./storage.js";

/** The layer, unless layers are stacked, and the buffer. */
const BINS = /(?:^|\.)decoder\.layers\.(?:(\d+)\.)?mlp\.router\.capacity_bins\.(\w+)$/;
/** A buffer is one number a bin. This keeps a damaged header from asking for a loop without end. */
const MAX_ELEMENTS = 1 << 20;

export const isCapacityBins = (name: string): boolean => BINS.test(name);

/** One layer's buffer. `name` is the buffer's own, such as `bins_usage`. */
interface Buffered extends TensorHeader {
  readonly layer: number;
  readonly data: Uint8Array;
  /** Undefined in torch_dist, whose one copy a load gives to every rank. */
  readonly rank: string | undefined;
}

/** `capacity_bins.pt`, if there is anything to put in it: `[buffer][layer][pp][ep][tp]` is a tensor, or `{}`. */
export async function capacityBinsIn(
  parts: readonly MegatronPart[],
  layout: Layout,
  isDropped: (name: string) => boolean,
): Promise<Assets> {
  const found = parts.flatMap(({ site, tensors, rank }) =>
    tensors
      .filter(({ name }) => isCapacityBins(name) && !isDropped(name))
      .map((tensor) => ({ site, tensor, rank })),
  );
  if (found.length === 0) return new Map();
  const buffers = await mapConcurrently(found, ({ site, tensor, rank }) => readBuffers(tensor, site, rank));
  const layers = 1 + Math.max(...parts.flatMap(({ site }) => site.layers.slice(-1)));
  return new Map([["capacity_bins.pt", save(buffers.flat(), layers, layout)]]);
}

async function readBuffers(tensor: StoredTensor, site: Site, from: Rank | undefined): Promise<Buffered[]> {
  const [, local, name = ""] = BINS.exec(tensor.name) ?? [];
  const layers = local === undefined ? site.layers : site.layers.slice(Number(local), Number(local) + 1);
  const fits = local === undefined ? tensor.shape[0] === layers.length : layers.length === 1;
  if (!fits || product(tensor.shape) > MAX_ELEMENTS || !DTYPES[tensor.dtype].storage) {
    throw damaged(
      tensor.chunks[0]?.file.name ?? "The index",
      `has a ${tensor.name} that is not the capacity bins of this model's layers. --drop leaves it out`,
    );
  }
  const data = await readDense(tensor);
  const [shape, size] = [tensor.shape.slice(local === undefined ? 1 : 0), data.length / layers.length];
  const rank = from && [from.pp, from.ep, from.tp].join();
  return layers.map((layer, i) => {
    return { name, dtype: tensor.dtype, shape, layer, rank, data: data.subarray(i * size, (i + 1) * size) };
  });
}

async function readDense(tensor: StoredTensor): Promise<Buffer> {
  const [data, width] = [Buffer.alloc(sizeOf(tensor)), byteSize(tensor.dtype, 1)];
  const at = (index: readonly number[], strides: readonly number[]): number =>
    width * index.reduce((total, i, axis) => total + i * present(strides[axis]), 0);
  const dense = denseStrides(tensor.shape);
  for (const { origin, shape, strides, file, offset } of tensor.chunks) {
    const indices = indicesIn(shape);
    const last = indices.at(-1);
    if (!last) continue;
    const span = await withBytes(file, (source) => source.read(offset, at(last, strides) + width));
    for (const index of indices)
      span.copy(data, at(origin, dense) + at(index, dense), at(index, strides), at(index, strides) + width);
  }
  return data;
}

function save(buffers: readonly Buffered[], layers: number, { pp, ep, tp }: Layout): Uint8Array {
  const numbered = (count: number, value: (i: number) => Pickled): Dict =>
    new Map(range(count).map((i) => [i, value(i)]));
  const saved = new Map<Buffered, Pickled>();
  const plan = layOutTorchArchive((tensor) => {
    const byRank = (ofLayer: readonly Buffered[] = []): Dict => {
      const ranks = new Map(ofLayer.map((buffer) => [buffer.rank, buffer]));
      const entry = (...rank: number[]): Pickled => {
        const buffer = ranks.get(rank.join()) ?? ranks.get(undefined);
        return buffer ? cached(saved, buffer, () => tensor(buffer)) : new Map();
      };
      return numbered(pp, (p) => numbered(ep, (e) => numbered(tp, (t) => entry(p, e, t))));
    };
    return new Map(
      [...groupBy(buffers, ({ name }) => name)].map(([name, ofName]) => {
        const byLayer = groupBy(ofName, ({ layer }) => layer);
        return [name, numbered(layers, (layer) => byRank(byLayer.get(layer)))];
      }),
    );
  });
  const bytes = Buffer.alloc(plan.size);
  for (const buffer of saved.keys()) bytes.set(buffer.data, plan.rangeOf(buffer).offset);
  for (const patch of plan.framing(({ offset, size }) => crc32(bytes.subarray(offset, offset + size))))
    bytes.set(patch.bytes, patch.offset);
  return bytes;
}

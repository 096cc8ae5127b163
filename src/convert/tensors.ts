// A checkpoint's tensors in any target layout, without writing them: for loaders that fill a model directly.

import { constants } from "node:buffer";
import { transfer } from "../addon/transfer.js";
import { product, range } from "../base/collections.js";
import { byteSize, type FloatType } from "../base/dtype.js";
import { coded, present, ShardsmithError, throwIfAborted } from "../base/errors.js";
import { checkOptions } from "../base/rules.js";
import type { PlannedTensor } from "../formats/format.js";
import { cannotCarry } from "../formats/packer.js";
import { type Chunk, denseStrides, extentsOf, indicesIn, sizeOf } from "../layout/storage.js";
import { engineOptionsOf, TENSOR_RULES, type TensorOptions } from "./options.js";
import { explainFault, floatTypeOf, type Plan, planConversion, taskFor } from "./plan.js";
import { openAsStored } from "./source.js";

export interface Tensor {
  /** Its name in the target format. With per-rank files, `file` and `chunk` tell equal names apart. */
  readonly name: string;
  /** The file in which `convert` would put it, or its first part. */
  readonly file: string;
  /** With virtual pipeline stages in per-rank files: the model chunk. */
  readonly chunk?: number | undefined;
  readonly dtype: FloatType;
  readonly shape: readonly number[];
  readonly bytes: number;
  /** All of it, row-major and little-endian. Nothing is read until this or `stream` is called. */
  read(): Promise<Uint8Array>;
  /** The same bytes in pieces of whole rows, for tensors of any size. */
  stream(): AsyncGenerator<Uint8Array>;
}

type Block = Pick<Chunk, "origin" | "shape">;

const PIECE_BYTES = 32 * 2 ** 20;

export async function* tensors(source: string, options: TensorOptions): AsyncGenerator<Tensor> {
  const plan = await coded(async () => {
    checkOptions({ SRC: source }, options, TENSOR_RULES);
    const opened = await openAsStored(source, options, []);
    if (opened.checkpoint.quantization && !options.dtype)
      throw cannotCarry("The iterator gives floats, and the source is quantized", "");
    return planConversion(opened, options, []);
  });
  for (const planned of plan.output.tensors) {
    throwIfAborted(options.signal);
    const { name, shape, chunks } = planned.stored;
    const read = (block: Block): Promise<Uint8Array> => coded(() => readBlock(plan, planned, block, options));
    yield {
      name,
      file: present(chunks[0]).file.name,
      chunk: planned.chunk,
      dtype: floatTypeOf(planned.stored),
      shape,
      bytes: sizeOf(planned.stored),
      read: () => read({ origin: shape.map(() => 0), shape }),
      async *stream() {
        for (const block of blocksOf(planned)) yield await read(block);
      },
    };
  }
}

/** Bands of rows of each plane, in the order of their bytes. */
function blocksOf({ slot: { shape, stackRank }, stored }: PlannedTensor): Block[] {
  const [rows = 0, ...rest] = shape.slice(stackRank);
  const band = Math.max(1, Math.floor(PIECE_BYTES / byteSize(stored.dtype, product(rest))));
  return indicesIn(shape.slice(0, stackRank)).flatMap((plane) =>
    range(Math.ceil(rows / band)).map((i) => ({
      origin: [...plane, i * band, ...rest.map(() => 0)],
      shape: [...plane.map(() => 1), Math.min(band, rows - i * band), ...rest],
    })),
  );
}

/** Memory is just another file to the engine, so a block is a chunk that lies there. */
async function readBlock(
  plan: Plan,
  { slot, stored }: PlannedTensor,
  block: Block,
  options: TensorOptions,
): Promise<Uint8Array> {
  const size = sizeOf({ dtype: stored.dtype, shape: block.shape });
  if (size > constants.MAX_LENGTH) {
    throw new ShardsmithError(
      "unsupported",
      `${stored.name} is larger than a Node buffer can be. Use stream() for it.`,
    );
  }
  const memory = new Uint8Array(size);
  const chunk = {
    ...block,
    strides: denseStrides(block.shape),
    file: { name: stored.name, size },
    offset: 0,
  };
  const tasks = extentsOf(slot, { ...stored, chunks: [chunk] }).map((extent) =>
    taskFor(plan, extent.tensor, extent, [extent]),
  );
  await transfer(tasks, {
    ...engineOptionsOf(options),
    signal: options.signal,
    locate: () => memory,
    explain: (fault) => explainFault(plan, tasks, fault),
  });
  return memory;
}

// A file of logits that the real framework recorded: safetensors with `input_ids` and `logits`.

import { stat } from "node:fs/promises";
import type { Matrix } from "../addon/session.js";
import { range } from "../base/collections.js";
import { byteSize, isFloatType } from "../base/dtype.js";
import { present, ShardsmithError } from "../base/errors.js";
import { abridge, formatShape } from "../base/text.js";
import { sameValue } from "../base/values.js";
import { readSafetensors } from "../containers/safetensors.js";
import type { Checkpoint } from "../formats/format.js";
import { type ByteSource, localFile, withBytes } from "../io/files.js";
import { orAbsent } from "../io/folder.js";
import { NUMBER_READERS } from "../io/numbers.js";
import { crop, planesOf, stackRows } from "../layout/matrix.js";
import { type StoredTensor, sizeOf } from "../layout/storage.js";
import { checkSequences, type Sequence } from "../runtime/batch.js";

export interface Reference {
  readonly path: string;
  readonly sequences: readonly Sequence[];
  /** A row for each token, without the columns of padding. */
  readonly logits: Matrix;
}

/** Megatron pads the vocabulary to a multiple of this for each TP rank, unless it is told otherwise. */
const PADDING_FOR_A_RANK = 128;

export function malformed(path: string, cause: string): ShardsmithError {
  return new ShardsmithError("bad-input", `The reference ${path} ${cause}.`);
}

export async function readReference(
  path: string,
  { model: { spec }, mayBePadded, layout }: Checkpoint,
): Promise<Reference> {
  if (!(await orAbsent(stat(path))))
    throw new ShardsmithError("not-found", `The reference ${path} does not exist.`);
  return withBytes(await localFile(path, path), async (source) => {
    const tensors = await readSafetensors(source);
    const named = (name: string): StoredTensor | undefined => tensors.find((tensor) => tensor.name === name);
    const [ids, logits, mask] = [named("input_ids"), named("logits"), named("attention_mask")];
    if (!ids || !logits) {
      throw malformed(
        path,
        `needs the tensors input_ids and logits, but has ${abridge(tensors.map(({ name }) => name)) || "none"}`,
      );
    }
    const [batch = 0, length = 0] = ids.shape;
    if (ids.shape.length !== 2 || batch * length === 0)
      throw malformed(
        path,
        `has input_ids of shape ${formatShape(ids.shape)}, which should be [batch, tokens]`,
      );
    const fewest = mayBePadded ? Math.max(2, spec.vocab - PADDING_FOR_A_RANK * layout.tp) : spec.vocab;
    const columns = logits.shape[2] ?? 0;
    if (!sameValue([...logits.shape], [batch, length, columns]) || columns < fewest) {
      throw malformed(
        path,
        `has logits of shape ${formatShape(logits.shape)}, which should be [${batch}, ${length}, ${spec.vocab} or more]`,
      );
    }
    if (!isFloatType(logits.dtype))
      throw malformed(path, `has ${logits.dtype} logits, which should be fp32, bf16 or fp16`);
    if (mask && (await readIntegers(source, mask)).includes(0))
      throw malformed(path, "is padded by its attention_mask. Record sequences of one length");

    const tokens = await readIntegers(source, ids);
    const sequences = range(batch).map((i) => tokens.slice(i * length, (i + 1) * length));
    checkSequences(sequences, spec, `The reference ${path}`);
    const box = { row: 0, col: 0, rows: batch * length, cols: Math.min(columns, spec.vocab) };
    return { path, sequences, logits: crop(stackRows(planesOf(logits, logits.dtype, 1)), box) };
  });
}

async function readIntegers(source: ByteSource, tensor: StoredTensor): Promise<number[]> {
  const read = isFloatType(tensor.dtype) ? undefined : NUMBER_READERS[tensor.dtype];
  if (!read)
    throw malformed(source.file.name, `has ${tensor.dtype} ${tensor.name}, which should be integers`);
  const bytes = await source.read(present(tensor.chunks[0]).offset, sizeOf(tensor));
  const size = byteSize(tensor.dtype, 1);
  return range(bytes.length / size).map((i) => read(bytes, i * size));
}

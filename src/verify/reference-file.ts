// A file of logits that the real framework recorded: safetensors with `input_ids` and `logits`, and for an
// encoder-decoder `decoder_input_ids`.

import { stat } from "node:fs/promises";
import type { Matrix } from "../addon/session.js";
import { range, unique } from "../base/collections.js";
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
import { hasEncoder, stackSpec } from "../model/stacks.js";
import { checkSequences, type Examples, type Sequence } from "../runtime/batch.js";

export interface Reference extends Examples {
  readonly path: string;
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
    const prefix = hasEncoder(spec) ? "decoder_" : "";
    const needed = unique(["input_ids", `${prefix}input_ids`, "logits"]);
    if (!needed.every(named)) {
      const found = abridge(tensors.map(({ name }) => name)) || "none";
      throw malformed(
        path,
        `needs the tensors ${needed.slice(0, -1).join(", ")} and logits, but has ${found}`,
      );
    }
    const rowsOf = async (name: string): Promise<Sequence[] | undefined> => {
      const tensor = named(name);
      return tensor && readRows(source, tensor);
    };
    const [sequences, logits] = [present(await rowsOf(`${prefix}input_ids`)), present(named("logits"))];
    const [batch, length] = [sequences.length, present(sequences[0]).length];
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
    if ((await rowsOf(`${prefix}attention_mask`))?.some((row) => row.includes(0)))
      throw malformed(path, `is padded by its ${prefix}attention_mask. Record sequences of one length`);
    checkSequences(sequences, spec, `The reference ${path}`);
    const sources = hasEncoder(spec)
      ? unpadded(present(await rowsOf("input_ids")), await rowsOf("attention_mask"))
      : undefined;
    if (sources && (sources.length !== batch || sources.some((one) => one.length === 0)))
      throw malformed(
        path,
        `should have a source in input_ids for each of its ${batch} rows of decoder_input_ids`,
      );
    if (sources) checkSequences(sources, stackSpec(spec, "encoder"), `The reference ${path}`);
    const box = { row: 0, col: 0, rows: batch * length, cols: Math.min(columns, spec.vocab) };
    return { path, sequences, sources, logits: crop(stackRows(planesOf(logits, logits.dtype, 1)), box) };
  });
}

function unpadded(sequences: readonly Sequence[], mask: readonly Sequence[] | undefined): Sequence[] {
  return sequences.map((sequence, row) => sequence.filter((_, col) => mask?.[row]?.[col] !== 0));
}

async function readRows(source: ByteSource, tensor: StoredTensor): Promise<Sequence[]> {
  const { name, dtype, shape } = tensor;
  const [rows = 0, cols = 0] = shape;
  if (shape.length !== 2 || rows * cols === 0)
    throw malformed(
      source.file.name,
      `has ${name} of shape ${formatShape(shape)}, which should be [batch, tokens]`,
    );
  const read = isFloatType(dtype) ? undefined : NUMBER_READERS[dtype];
  if (!read) throw malformed(source.file.name, `has ${dtype} ${name}, which should be integers`);
  const bytes = await source.read(present(tensor.chunks[0]).offset, sizeOf(tensor));
  return range(rows).map((row) => range(cols, row * cols).map((i) => read(bytes, byteSize(dtype, i))));
}

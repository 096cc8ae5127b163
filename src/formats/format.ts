// What every format gives to, and takes from, the rest of the program.

import { unique } from "../base/collections.js";
import type { DType, FloatType } from "../base/dtype.js";
import { present, refuseIfAny } from "../base/errors.js";
import type { Config, Value } from "../base/values.js";
import type { OutputFile } from "../containers/output.js";
import type { Folder } from "../io/folder.js";
import type { Location } from "../io/locate.js";
import type { Layout } from "../layout/grid.js";
import type { Matrix } from "../layout/matrix.js";
import type { Slot } from "../layout/placement.js";
import type { StoredTensor, TensorExtent, TensorHeader } from "../layout/storage.js";
import type { Family } from "../mapping/load.js";
import type { Site } from "../mapping/slots.js";
import type { LogicalModel, LogicalTensor } from "../model/roles.js";
import type { ModelSpec, SpecField } from "../model/spec.js";
import type { Scheme } from "../quant/convention.js";
import type { Quantization } from "../quant/module.js";
import type { PackedSlot } from "../quant/pack.js";
import type { Adapter } from "../runtime/adapter.js";
import type { Graph } from "../runtime/graph.js";
import type { Assets } from "./assets.js";
import type { TokenizerRun } from "./tokenizers/run.js";

export const FORMAT_NAMES = ["hf", "megatron", "megatron-torch", "trtllm", "onnx", "ctranslate2"] as const;
export type FormatName = (typeof FORMAT_NAMES)[number];
/** fairseq is only read. */
export type SourceFormat = FormatName | "fairseq";

export interface ReadRequest {
  readonly location: Location;
  readonly families: readonly Family[];
  /** The family that the user named. */
  readonly family: Family | undefined;
  readonly iteration: number | "release" | undefined;
  readonly overrides: Config;
  /** From `--assets`. */
  readonly assets: Assets | undefined;
  readonly isDropped: (name: string) => boolean;
  readonly notices: string[];
}

/** Where a logical tensor's values lie. `sources` tile it, and `replicas` repeat parts of it. */
export interface Weight {
  readonly dtype: FloatType;
  /** The type that it had before its format widened it, and that a conversion restores. */
  readonly widenedFrom?: FloatType | undefined;
  /** No file holds it: it is zeros or sinusoids, as its framework would make it. */
  readonly isAssumed?: boolean | undefined;
  readonly sources: readonly TensorExtent[];
  readonly replicas: readonly TensorExtent[];
}

export function matrixOf(weights: Checkpoint["weights"], tensor: LogicalTensor): Matrix {
  const { dtype, sources } = present(weights.get(tensor));
  return { rows: tensor.rows, cols: tensor.cols, dtype, extents: sources };
}

/** Something of the source that is not converted. */
export interface LeftOut {
  readonly name: string;
  /** Such as "optimizer state", "cached buffer" or "dropped". */
  readonly kind: string;
  /** 0 where it is not known. */
  readonly bytes: number;
}

/** The stored tensors of one site. `where` names it in messages. */
export interface StoredPart {
  readonly site: Site;
  readonly tensors: readonly StoredTensor[];
  readonly where: string;
}

export interface Deviation {
  readonly field: SpecField;
  /** A whole sentence. */
  readonly detail: string;
  /** The checkpoint records what its framework lacks, and our runtime computes the model as it is. */
  readonly isHonoured?: boolean;
}

/** Tokens by id, and those with a part to play. Without an encoder, the source's are the target's. */
export interface Vocabulary {
  readonly source: readonly string[];
  readonly target: readonly string[];
  readonly bos: string;
  readonly eos: string;
  readonly unknown: string;
  /** The decoder's first token. Null if each request names it. */
  readonly start: string | null;
  /** Whether it is the framework that frames a source, and not the tokenizer. */
  readonly addsSourceBos: boolean;
  readonly addsSourceEos: boolean;
}

/** An opened source, with every tensor accounted for. No weight has been read. */
export interface Checkpoint {
  readonly format: SourceFormat;
  readonly folder: Folder;
  readonly iteration?: number | "release" | undefined;
  readonly layout: Layout;
  readonly model: LogicalModel;
  /** Undefined for a model that no family describes. It can still be resharded. */
  readonly family: Family | undefined;
  readonly parts: readonly StoredPart[];
  readonly weights: ReadonlyMap<LogicalTensor, Weight>;
  /** The norms' zero-centred weights, as they were before 1 was added to give those in `weights`. */
  readonly keptNorms?: ReadonlyMap<LogicalTensor, Weight> | undefined;
  readonly assets: Assets;
  readonly tokenizerRun?: TokenizerRun | undefined;
  /** For a format that has lists of tokens of its own, in the spelling of its framework. */
  readonly vocabulary?: Vocabulary | undefined;
  readonly leftOut: readonly LeftOut[];
  /** Files that it reads besides those of `folder`. */
  readonly otherInputs?: readonly string[] | undefined;
  /** Names a field of the spec together with the keys of the source's config that it came from. */
  readonly originOf: (field: SpecField) => string;
  /** The `--set` that makes the head a tensor of its own. */
  readonly untieHint: string;
  /** Nothing told where the real tokens end, so the vocabulary may include padding. */
  readonly mayBePadded: boolean;
  /** Its quantized tensors are FP32 in `weights`, on files that are derived from their codes. */
  readonly quantization?: Quantization | undefined;
  /** For a Hugging Face folder: how its own configs describe that. */
  readonly quantizationFiles?: QuantizationFiles | undefined;
  /** The activations' ranges that a calibration left in it, by `siteKey`. Each is the largest value in its matrices. */
  readonly ranges?: ReadonlyMap<string, readonly Matrix[]> | undefined;
  /** Where its framework computes something else than `model` says, and the format cannot help it. */
  readonly deviations: readonly Deviation[];
  /** Runs it as it is stored, with the deviations unless `deviate` is false. Throws if that cannot be done. */
  adapter(deviate?: boolean): Adapter;
  /** For a format that stores its own graph: loads that into the engine that runs it. */
  readonly openGraph?: ((threads: number) => Promise<Graph>) | undefined;
}

/** `quantization_config`, and the files beside config.json that say the same. */
export interface QuantizationFiles {
  readonly inline: Value | undefined;
  readonly beside: Assets;
}

export interface QuantizeRequest {
  /** Undefined if the source's codes and scales are to be carried unchanged. */
  readonly scheme: Scheme | undefined;
  readonly covers: (tensor: LogicalTensor) => boolean;
  readonly groupSize: number;
  /** For the conventions whose scales have the weights' type. */
  readonly scaleType: FloatType;
  /** The type of the scales for the columns, if there are such to be carried. */
  readonly columnType?: DType | undefined;
  /** Whether there will be ranges for every input, and for the KV cache. */
  readonly hasRanges: boolean;
  readonly hasCacheRanges: boolean;
}

/** Whether it has scales for its activations. */
export function roundsInputs({ quantization }: Checkpoint): boolean {
  return quantization?.modules.some(({ parts }) => parts.input) ?? false;
}

export interface WriteRequest {
  readonly quantize: QuantizeRequest | undefined;
  readonly source: Checkpoint;
  readonly families: readonly Family[];
  readonly layout: Layout;
  readonly layerImpl: "te" | "local";
  readonly experts: "grouped" | "sequential" | "single" | undefined;
  readonly parallelEmbedding: boolean;
  readonly maxShardSize: number;
  /** The type that each tensor is to have, and that most of the weights are to have. */
  readonly dtypeOf: (tensor: LogicalTensor) => FloatType;
  readonly mainDtype: FloatType;
  readonly notices: string[];
}

export interface PlannedTensor {
  readonly slot: Slot;
  readonly stored: StoredTensor<OutputFile>;
  /** Which of a rank's model chunks holds it, where a file has several. */
  readonly chunk?: number | undefined;
}

/** One FP32 value: the FP8 scale of a layer's cached keys, values or both. */
export interface CacheScale {
  readonly stored: StoredTensor<OutputFile>;
  readonly layer: number;
  readonly of: readonly ("key" | "value")[];
}

/** A target, laid out to the byte. */
export interface Output {
  readonly files: readonly OutputFile[];
  /** They may be made anew each time that they are gone through: many ranks have too many to keep. */
  readonly tensors: Iterable<PlannedTensor>;
  readonly packed?: readonly PackedSlot[];
  readonly cacheScales?: readonly CacheScale[];
  /** What was to be quantized is among `tensors`, and the engine's loader quantizes it. */
  readonly quantizesAtLoad?: boolean;
  /** Tensors that need no bytes: the format has another name for an equal one, or takes them for zero. */
  readonly omitted?: ReadonlySet<LogicalTensor>;
  /** Stored tensors that keep their bytes. */
  readonly copies?: readonly { readonly from: StoredTensor; readonly to: StoredTensor<OutputFile> }[];
  /** Where the source's `keptNorms` go. */
  readonly keptNorms?: readonly TensorExtent<OutputFile>[];
  /** The file that holds the framework's flags for the model. */
  readonly flagsFile?: string;
  /** The program and the arguments that compile the output, once it lies in `folder`, into an engine. */
  readonly engineCommand?: (folder: string) => string[];
  /** Closing lines for the user, each a whole sentence. */
  readonly advice?: readonly string[];
}

export interface Format {
  readonly names: readonly SourceFormat[];
  /** What `detect` looks for, as a sentence for users. */
  readonly signs: string;
  readonly hasIterations: boolean;
  /** For a format that runs in an engine of its own: throws if that is not installed. */
  requireEngine?(): Promise<unknown>;
  /** For a model with experts, where that is not `--tp`. */
  defaultEtp?(layout: Layout, spec: ModelSpec): number;
  /** For a name whose files serve any layout: the one whose files are what each rank holds once it has loaded them. */
  readonly loadedAs?: Partial<Record<FormatName, FormatName>>;
  readonly takesParallelEmbedding?: boolean;
  /** Its quantized models have no float matrix: the embeddings and the head are codes too. */
  readonly quantizesAll?: boolean;
  /** Whether its norms can be zero-centred. Default: just where the family's are. */
  readonly normForms?: "plain" | "either";
  detect(location: Location): Promise<boolean>;
  open(request: ReadRequest): Promise<Checkpoint>;
  /** Absent if it is only read. */
  layOut?(name: FormatName, request: WriteRequest): Promise<Output>;
}

/** Gives each slot its type, which all that is fused or stacked in it must share unless the format fixes it. */
export function headersOf(slots: readonly Slot[], dtypeOf: WriteRequest["dtypeOf"]): TensorHeader[] {
  const mixed: string[] = [];
  const headers = slots.map(({ name, shape, dtype: fixed, tensors }) => {
    const dtype = fixed ?? dtypeOf(present(tensors[0]));
    if (!fixed && tensors.some((tensor, i) => i > 0 && dtypeOf(tensor) !== dtype))
      mixed.push(`${name} would mix ${unique(tensors.map(dtypeOf)).join(" and ")}`);
    return { name, shape, dtype };
  });
  refuseIfAny(
    "unsupported",
    "The target joins tensors whose types differ. Choose one type with --dtype (fp32 loses nothing):",
    mixed,
  );
  return headers;
}

// A conversion, settled to the byte before a weight is read: where the source's boxes meet the target's.

import type { Fault, Task } from "../addon/transfer.js";
import { append, sum } from "../base/collections.js";
import { type FloatType, isFloatType } from "../base/dtype.js";
import { pauseForAbort, present, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { abridge } from "../base/text.js";
import type { OutputFile } from "../containers/output.js";
import { assetFiles, hasTokenizer } from "../formats/assets.js";
import type { Checkpoint, Format, Output, QuantizeRequest } from "../formats/format.js";
import { formatNamed } from "../formats/index.js";
import type { FileRef } from "../io/files.js";
import { area, type Box, contains, separateReplicas } from "../layout/box.js";
import type { Layout } from "../layout/grid.js";
import { extentsOf, type TensorExtent, type TensorHeader } from "../layout/storage.js";
import { isComputed, isUnused, type LogicalTensor } from "../model/roles.js";
import { withNormsFor } from "./norms.js";
import { layoutOf, maxShardSizeOf, type TensorOptions, type WriteOptions } from "./options.js";
import { quantizeRequest } from "./quantize-request.js";
import type { Source } from "./source.js";
import { isDecoded, mainDtype } from "./summary.js";

export interface Plan {
  /** With its norms in the target's form. */
  readonly source: Checkpoint;
  readonly output: Output;
  readonly layout: Layout;
  /** The type that most of the output has. */
  readonly dtype: FloatType;
  readonly quantize: QuantizeRequest | undefined;
}

export interface TensorTask extends Task {
  readonly from: FloatType;
  readonly tensor: LogicalTensor;
  readonly sources: readonly TensorExtent[];
  readonly replicas: readonly TensorExtent[];
}

export async function planConversion(
  { checkpoint, families }: Source,
  options: TensorOptions & Pick<WriteOptions, "copyFiles">,
  notices: string[],
): Promise<Plan> {
  const format = formatNamed(options.to);
  const source = await withNormsFor(format, checkpoint, notices);
  const layout = layoutFor(format, source, options);
  const dtype = options.dtype ?? mainDtype(source);
  const dtypeOf = (tensor: LogicalTensor): FloatType => {
    const weight = present(source.weights.get(tensor));
    // Its values differ in their last digits, and those choose the experts.
    if (tensor.role === "choice_bias" && options.dtype) return "fp32";
    return options.dtype ?? (isDecoded(weight) ? dtype : (weight.widenedFrom ?? weight.dtype));
  };
  const quantize = quantizeRequest(source, options, dtype, notices);
  await pauseForAbort(options.signal);
  const output = await present(format.layOut)(options.to, {
    source,
    quantize,
    families,
    layout,
    layerImpl: options.layerImpl ?? "te",
    experts: options.experts,
    parallelEmbedding: options.parallelEmbedding ?? false,
    maxShardSize: maxShardSizeOf(options),
    dtypeOf,
    mainDtype: dtype,
    notices,
  });
  await pauseForAbort(options.signal);
  if (options.parallelEmbedding && !format.takesParallelEmbedding)
    notices.push(`--parallel-embedding does not apply to --to ${options.to}, and has no effect.`);
  if (!hasTokenizer(source.assets) && !source.vocabulary) {
    notices.push("The source has no tokenizer, so the output has none. --assets DIR|ID|FILE adds one.");
  }
  const files = [...output.files, ...(await copiesOf(source, output, options.copyFiles ?? []))];
  return { source, output: { ...output, files }, layout, dtype, quantize };
}

async function copiesOf(
  { assets }: Checkpoint,
  { files }: Output,
  names: readonly string[],
): Promise<OutputFile[]> {
  const problemWith = (name: string): string[] => {
    if (!assets.has(name))
      return [`${name} is not among the source's small files: ${abridge([...assets.keys()], 12)}.`];
    return files.some((file) => file.name === name) ? [`The output has a ${name} there already.`] : [];
  };
  refuseIfAny("bad-option", "--copy-files cannot put these beside the weights:", names.flatMap(problemWith));
  return assetFiles(new Map([...assets].filter(([name]) => names.includes(name))), "", []);
}

function layoutFor(format: Format, { model }: Checkpoint, options: TensorOptions): Layout {
  const asked = layoutOf(options);
  if (model.spec.experts === 0) return { ...asked, etp: asked.tp };
  return { ...asked, etp: options.etp ?? format.defaultEtp?.(asked, model.spec) ?? asked.tp };
}

/** A target's weights are all of the types that the engine converts among. */
export function floatTypeOf({ dtype }: TensorHeader): FloatType {
  return present(isFloatType(dtype) ? dtype : undefined);
}

/** Moves one box of a logical tensor to the targets, which share one type. */
export function taskFor(
  plan: Plan,
  tensor: LogicalTensor,
  box: Box,
  targets: readonly TensorExtent<FileRef>[],
  weights = plan.source.weights,
): TensorTask {
  const { dtype, sources, replicas } = present(weights.get(tensor));
  return {
    tensor,
    box,
    from: dtype,
    to: targets[0] ? floatTypeOf(targets[0].stored) : dtype,
    sources,
    replicas,
    targets,
  };
}

/** One task for each logical tensor, so that each source byte is read once however many files need it. */
export function tasksOf(plan: Plan): TensorTask[] {
  const targets = new Map<LogicalTensor, TensorExtent<FileRef>[]>();
  for (const { slot, stored } of plan.output.tensors) {
    for (const extent of extentsOf(slot, stored)) append(targets, extent.tensor, extent);
  }
  const tasks = [...plan.source.weights].flatMap(([tensor, { replicas }]) => {
    const whole = { row: 0, col: 0, rows: tensor.rows, cols: tensor.cols };
    const isOptional = isComputed(plan.source.model.spec, tensor) || isUnused(tensor);
    if (plan.output.omitted?.has(tensor) || (isOptional && !targets.has(tensor))) return [];
    // A quantized tensor is written apart, but its copies are compared here like any other's.
    if (plan.quantize?.covers(tensor) && !plan.output.quantizesAtLoad)
      return replicas.length > 0 ? taskFor(plan, tensor, whole, []) : [];
    const extents = targets.get(tensor) ?? [];
    if (sum(separateReplicas(extents).originals.map(area)) !== area(whole)) {
      throw new ShardsmithError(
        "bad-mapping",
        `The target's mapping has no place for all of ${tensor.name}.`,
      );
    }
    return taskFor(plan, tensor, whole, extents);
  });
  const kept = (plan.output.keptNorms ?? []).map((extent) =>
    taskFor(plan, extent.tensor, extent, [extent], plan.source.keptNorms),
  );
  return [...tasks, ...kept];
}

/** Says where in the user's files a value stopped the job. */
export function explainFault({ source }: Plan, tasks: readonly TensorTask[], fault: Fault): ShardsmithError {
  const { tensor, sources, replicas, to } = present(tasks[fault.task]);
  const original = present(sources.find((extent) => contains(extent, fault.row, fault.col)));
  const where = ({ stored, file }: TensorExtent): string => `${stored.name} in ${file.name}`;
  const element = `${tensor.name}[${tensor.isVector ? fault.row : `${fault.row}, ${fault.col}`}]`;
  const [value, other] = [fault.value, fault.otherValue].map((number) => Number(number.toPrecision(9)));
  if (fault.kind === "overflow") {
    const wider = to === "fp16" ? "--dtype bf16 or fp32" : "--dtype fp32";
    return new ShardsmithError(
      "cast-overflow",
      `${where(original)} holds ${value} (${element}), which overflows ${to}. Use ${wider}, or leave --dtype out.`,
    );
  }
  const replica = present(replicas[fault.replica]);
  const isTiedHead =
    source.model.spec.tied &&
    tensor === source.model.tensor("head", "weight") &&
    replica.stored.name !== original.stored.name;
  return new ShardsmithError(
    "replicas-differ",
    `${where(original)} and ${where(replica)} should be equal, but differ: ${element} is ${value} and ${other}. ` +
      (isTiedHead ? `The config ties them; ${source.untieHint} keeps both. ` : "") +
      "--replicas first takes the first copy.",
  );
}

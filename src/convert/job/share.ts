// A worker's part of a plan. The unit is a file, since NFS does not keep two writers of one coherent.
import type { ByteRange } from "../../addon/transfer.js";
import { flatMap, range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { OutputFile } from "../../containers/output.js";
import type { Output } from "../../formats/format.js";
import type { FileRef } from "../../io/files.js";
import { hull, intersect, mergeRanges, separateReplicas } from "../../layout/box.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { LogicalTensor } from "../../model/roles.js";
import type { PackedSlot } from "../../quant/pack.js";
import { type Plan, type TensorTask, tasksOf } from "../plan.js";
import type { Worker } from "./worker.js";

export type Files = ReadonlySet<FileRef>;

const fileOf = <F extends FileRef>({ chunks }: StoredTensor<F>): F => present(chunks[0]).file;
/** A quantized module's tensors are all in one file. */
const fileOfModule = ({ parts }: PackedSlot): FileRef => fileOf(present(parts.codes));

/** The largest file goes first, each to the worker that has least. Worker 0 also has the files without weights. */
export function shareOf(output: Output, { index, count }: Worker): readonly OutputFile[] {
  if (count === 1) return output.files;
  const heavy = filesWithWeights(output);
  const loads = range(Math.min(count, heavy.size)).map(() => 0);
  const owners = new Map<FileRef, number>();
  for (const file of output.files.filter((one) => heavy.has(one)).sort((a, b) => b.size - a.size)) {
    const least = loads.indexOf(loads.reduce((a, b) => Math.min(a, b)));
    owners.set(file, least);
    loads[least] = present(loads[least]) + file.size;
  }
  return output.files.filter((file) => (owners.get(file) ?? 0) === index);
}

function filesWithWeights({ tensors, packed = [], copies = [] }: Output): Files {
  const files = new Set([...packed.map(fileOfModule), ...copies.map(({ to }) => fileOf(to))]);
  for (const { stored } of tensors) for (const { file } of stored.chunks) files.add(file);
  return files;
}

/** The output, with only those of its quantized parts that lie in `files`. */
export function packedWithin(output: Output, files: Files): Output {
  return {
    ...output,
    packed: (output.packed ?? []).filter((slot) => files.has(fileOfModule(slot))),
    cacheScales: (output.cacheScales ?? []).filter(({ stored }) => files.has(fileOf(stored))),
    copies: (output.copies ?? []).filter(({ to }) => files.has(fileOf(to))),
  };
}

/** The tasks that fill `files`, cut down to what those need. */
export function tasksWithin(plan: Plan, files: Files): TensorTask[] {
  const tasks = tasksOf(plan);
  if (files.size === plan.output.files.length) return tasks;
  // A task without targets only compares a quantized tensor's copies, which one worker does for all.
  const homes = new Map<LogicalTensor, FileRef>();
  for (const packed of plan.output.packed ?? [])
    for (const tensor of packed.slot.tensors) homes.set(tensor, fileOfModule(packed));
  return flatMap(tasks, (task) => {
    if (task.targets.length > 0) return narrow(task, files);
    return files.has(present(homes.get(task.tensor))) ? [task] : [];
  });
}

/** One task for each run of rows that goes to `files`. The source's copies are compared where a part is first written. */
function narrow(task: TensorTask, files: Files): TensorTask[] {
  const isOurs = ({ file }: { file: FileRef }): boolean => files.has(file);
  const ours = task.targets.filter(isOurs);
  if (ours.length === 0) return [];
  const replicas =
    task.replicas.length > 0 && separateReplicas(task.targets).originals.some(isOurs) ? task.replicas : [];
  const runs = mergeRanges(ours.map(({ row, rows }): ByteRange => ({ offset: row, size: rows })));
  return runs.map(({ offset, size }) => {
    const targets = ours.filter(({ row }) => row >= offset && row < offset + size);
    const box = hull(targets);
    const [sources, copies] = [task.sources, replicas].map((extents) =>
      extents.filter((extent) => intersect(extent, box)),
    );
    return { ...task, box, sources: present(sources), replicas: present(copies), targets };
  });
}

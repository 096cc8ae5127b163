// Matrices that alternate row by row in a file become the strands of one task. Alone, each would read the others'
// bytes too, and where the file is transposed, write its own one element at a time.
import { append, cached, groupBy, range } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { FileRef, LocalFile } from "../io/files.js";
import type { Box, Extent, Task } from "./transfer.js";

/** As in native/io/job.h. */
const MAX_STRANDS = 8;

/** With `strand`, it holds rows of that strand alone, and its box counts those. */
export type WovenExtent<F extends FileRef> = Extent<F> & { readonly strand?: number };

/** With n origins, its row r is row r / n of the task origins[r % n]. */
export interface WovenTask extends Task {
  readonly origins: readonly number[];
  readonly sources: readonly WovenExtent<LocalFile>[];
  readonly targets: readonly WovenExtent<FileRef>[];
}

type Side = "sources" | "targets";

/** Extents of several tasks with one box, where each lies one row of their common matrix after the last. */
interface Braid {
  readonly origins: readonly number[];
  readonly extents: readonly Extent<FileRef>[];
}

export function weave(tasks: readonly Task[]): WovenTask[] {
  const braids = [...braidsOf(tasks, "sources"), ...braidsOf(tasks, "targets")];
  const woven = new Map<number, WovenTask>();
  for (const alike of groupBy(braids, ({ origins }) => origins.join()).values()) {
    const { origins } = present(alike[0]);
    if (origins.some((origin) => woven.has(origin))) continue;
    const task = weaveOne(tasks, origins, alike);
    for (const origin of origins) woven.set(origin, task);
  }
  return tasks.flatMap((task, i): WovenTask[] => {
    const [alone, joint] = [{ ...task, origins: [i] }, woven.get(i)];
    if (!joint) return [alone];
    // Copies are compared apart, since each matrix has its own drift.
    const comparison = task.replicas.length > 0 ? [{ ...alone, to: task.from, targets: [] }] : [];
    return joint.origins[0] === i ? [...comparison, joint] : comparison;
  });
}

function weaveOne(tasks: readonly Task[], origins: readonly number[], braids: readonly Braid[]): WovenTask {
  const strands = origins.map((origin) => present(tasks[origin]));
  const braided = new Set(braids.flatMap(({ extents }) => extents));
  const stretched = <B extends Box>(box: B): B => ({
    ...box,
    row: box.row * strands.length,
    rows: box.rows * strands.length,
  });
  const join = <F extends FileRef>(extentsOf: (task: Task) => readonly Extent<F>[]): WovenExtent<F>[] =>
    strands.flatMap((task, strand) =>
      extentsOf(task).flatMap((extent): WovenExtent<F>[] => {
        if (!braided.has(extent)) return [{ ...extent, strand }];
        return strand === 0 ? [{ ...stretched(extent), rowStride: extent.rowStride / strands.length }] : [];
      }),
    );
  const { box, from, to } = present(strands[0]);
  const [sources, targets] = [join((task) => task.sources), join((task) => task.targets)];
  return { origins, box: stretched(box), from, to, sources, replicas: [], targets };
}

function braidsOf(tasks: readonly Task[], side: Side): Braid[] {
  const type = (task: Task): Task["from"] => (side === "sources" ? task.from : task.to);
  return alikeExtents(tasks, side).flatMap((members) => {
    members.sort((a, b) => a.extent.offset - b.extent.offset);
    const braids: Braid[] = [];
    for (let i = 0; i + 1 < members.length; i++) {
      const [{ origin, extent }, next] = [present(members[i]), present(members[i + 1])];
      const size = byteSize(type(present(tasks[origin])), 1);
      const step = next.extent.offset - extent.offset;
      const count = (extent.rowStride * size) / step;
      if (step % size !== 0 || !range(MAX_STRANDS - 1, 2).includes(count)) continue;
      const run = members.slice(i, i + count);
      const origins = run.map((member) => member.origin);
      const follows = ({ offset, checksum }: Extent<FileRef>, k: number): boolean =>
        offset === extent.offset + k * step && checksum === extent.checksum;
      const extents = run.map((member) => member.extent);
      if (new Set(origins).size !== count || !extents.every(follows)) continue;
      braids.push({ origins, extents });
      i += count - 1;
    }
    return braids;
  });
}

interface Member {
  readonly origin: number;
  readonly extent: Extent<FileRef>;
}

/** Extents with room between their rows, in groups that share a file, a box and strides, and whose tasks match. */
function alikeExtents(tasks: readonly Task[], side: Side): Member[][] {
  const files = new Map<FileRef, Map<string, Member[]>>();
  const numbers = ({ row, col, rows, cols }: Box): number[] => [row, col, rows, cols];
  for (const [origin, task] of tasks.entries()) {
    for (const extent of task[side]) {
      const { rowStride, colStride, cols } = extent;
      if (rowStride <= (rowStride < colStride ? 1 : cols * colStride)) continue;
      const key = [task.from, task.to, numbers(task.box), numbers(extent), rowStride, colStride].join();
      append(
        cached(files, extent.file, () => new Map<string, Member[]>()),
        key,
        { origin, extent },
      );
    }
  }
  return [...files.values()].flatMap((groups) => [...groups.values()]);
}

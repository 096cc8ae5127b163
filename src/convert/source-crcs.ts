// The CRCs that a source's zip members state. They are taken as the weights are read, and what is not read is added.
import { finishCrc } from "../addon/crc.js";
import { derivationOf } from "../addon/files.js";
import {
  type ByteRange,
  type Checksum,
  crcsOf,
  type Extent,
  readingTask,
  type Task,
} from "../addon/transfer.js";
import { cached, sum } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { ShardsmithError } from "../base/errors.js";
import { abridge } from "../base/text.js";
import type { Checkpoint } from "../formats/format.js";
import type { FileRef, LocalFile } from "../io/files.js";
import { area, mergeRanges } from "../layout/box.js";
import { crop, type Matrix } from "../layout/matrix.js";
import { engineOptionsOf, type TensorOptions } from "./options.js";
import type { TensorTask } from "./plan.js";

interface Member {
  readonly file: LocalFile;
  /** A tensor in it, for messages. */
  readonly name: string;
  /** In bytes: what the model has in it, what the share's tasks read, and what its quantizing reads. */
  used: number;
  read: number;
  encoded: number;
  /** From the first byte to the last, of each extent that the tasks read. */
  readonly spans: ByteRange[];
}

export interface SourceChecks {
  readonly members: ReadonlyMap<Checksum, Member>;
  /** Whether the bytes of a source's extent count towards its member's CRC, as they are read. */
  readonly counts: (extent: Extent<FileRef>) => boolean;
  /** They read the rest of each member, such as a vocabulary's padding. */
  readonly tasks: readonly Task[];
}

/** A member is read to its end for its CRC only if that at most doubles the reading, or adds no more than this. */
const CHEAP_BYTES = 1 << 20;

/** For the members of which a share needs all that the model uses. `encoded` is what it quantizes. */
export function sourceChecks(
  { weights }: Checkpoint,
  tasks: readonly TensorTask[],
  encoded: readonly Matrix[],
): SourceChecks {
  const all = new Map<Checksum, Member>();
  for (const { dtype, sources } of weights.values()) {
    for (const extent of sources) {
      const { checksum, file, stored } = extent;
      if (checksum?.crc === undefined || derivationOf(file)) continue;
      const member = cached(all, checksum, () => ({
        file,
        name: stored.name,
        used: 0,
        read: 0,
        encoded: 0,
        spans: [],
      }));
      member.used += byteSize(dtype, area(extent));
    }
  }
  const eachExtent = (
    matrices: readonly Matrix[],
    visit: (member: Member, extent: Extent<LocalFile>, size: number) => void,
  ): void => {
    for (const { dtype, extents } of matrices) {
      for (const extent of extents) {
        const member = extent.checksum && all.get(extent.checksum);
        if (member?.file === extent.file) visit(member, extent, byteSize(dtype, 1));
      }
    }
  };
  const moved =
    all.size === 0
      ? []
      : tasks.map(({ box, from, sources }) => crop({ ...box, dtype: from, extents: sources }, box));
  eachExtent(moved, (member, { offset, rows, cols, rowStride, colStride }, size) => {
    member.read += rows * cols * size;
    member.spans.push({ offset, size: ((rows - 1) * rowStride + (cols - 1) * colStride + 1) * size });
  });
  eachExtent(encoded, (member, extent, size) => {
    member.encoded += area(extent) * size;
  });

  const members = new Map(
    [...all].filter(
      ([{ size }, { used, read, encoded }]) =>
        read + encoded >= used && size - used <= Math.max(used, CHEAP_BYTES),
    ),
  );
  const inPassing = new Set<Checksum>();
  const rest = [...members].flatMap(([checksum, { file, read, spans }]) => {
    const runs = mergeRanges(spans);
    const isSolid = sum(runs.map(({ size }) => size)) === read; // No byte twice, and none skipped.
    if (isSolid) inPassing.add(checksum);
    return gapsIn(checksum, isSolid ? runs : []).map((gap) => readingTask(file, gap, checksum));
  });
  const added = new Set<Extent<FileRef>>(rest.flatMap(({ sources }) => sources));
  const counts = (extent: Extent<FileRef>): boolean =>
    added.has(extent) ||
    (extent.checksum !== undefined &&
      inPassing.has(extent.checksum) &&
      all.get(extent.checksum)?.file === extent.file);
  return { members, counts, tasks: rest };
}

function gapsIn(whole: ByteRange, runs: readonly ByteRange[]): ByteRange[] {
  const starts = [whole.offset, ...runs.map(({ offset, size }) => offset + size)];
  const gaps = starts.map((offset, i) => ({
    offset,
    size: (runs[i]?.offset ?? whole.offset + whole.size) - offset,
  }));
  return gaps.filter(({ size }) => size > 0);
}

/** A member that seems damaged is read once more, plainly, before it is accused: views can overlap in ways that sums hide. */
export async function confirmSourceCrcs(
  { members }: SourceChecks,
  rawCrcOf: (range: Checksum) => number,
  options: TensorOptions,
): Promise<void> {
  const suspects = [...members]
    .filter(([range]) => finishCrc(rawCrcOf(range), range.size) !== range.crc)
    .map(([range, { file, name }]) => ({ ...range, file, name }));
  if (suspects.length === 0) return;
  const crcs = await crcsOf(suspects, { ...engineOptionsOf(options), signal: options.signal });
  const places = suspects
    .filter(({ crc }, i) => crcs[i] !== crc)
    .map(({ name, file }) => `${name} in ${file.name}`);
  if (places.length === 0) return;
  throw new ShardsmithError(
    "damaged-file",
    `The source is damaged: the bytes of ${abridge(places, 3)} do not have the CRC that is stored with them. ` +
      "Copy or download it again. If they were edited in place, load the file and save it again with torch.save.",
  );
}

// The folder beside DST in which a job is done, by one worker or many, in one run or several.
//
//   .NAME.partial/
//     replaced/                     what --overwrite moved aside, for a moment
//     <digest of the identity>/     so that two different jobs never share a file
//       job.record                  the identity, and the Hub commit that all workers read
//       output/                     becomes DST
//       worker-I-of-N.journal       one worker's steps, and its lock
//       done-<digest>.record        files that are whole and flushed, whatever N was
//       publisher.lock
import { mkdir, readdir, rename, rm, rmdir, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { mapConcurrently, sum } from "../../base/collections.js";
import { ShardsmithError } from "../../base/errors.js";
import type { FileRef } from "../../io/files.js";
import { orAbsent } from "../../io/folder.js";
import { flushFolder } from "../../io/write.js";
import { type Destination, moveIntoPlace } from "../destination.js";
import type { Findings } from "../findings.js";
import { describeChange, type Identity } from "./identity.js";
import { areWhole, Journal, outputOf } from "./journal.js";
import { isLocked, lockFile } from "./lock.js";
import { digestOf, readRecord, writeRecord } from "./records.js";
import type { Worker } from "./worker.js";

export interface JobRecord extends Identity {
  /** A Hub id as it was typed, and the commit that it meant. */
  readonly pin?: readonly [string, string] | undefined;
}

const [JOB, REPLACED, PUBLISHER] = ["job.record", "replaced", "publisher.lock"];
const JOURNAL = /^worker-\d+-of-(\d+)\.journal$/;
const LONGEST_NAME = 200;

function rootOf({ path }: Destination): string {
  const name = basename(path);
  return join(dirname(path), `.${Buffer.byteLength(name) > LONGEST_NAME ? digestOf(name) : name}.partial`);
}

const namesIn = async (folder: string): Promise<string[]> => (await orAbsent(readdir(folder))) ?? [];
const jobsIn = async (root: string): Promise<string[]> =>
  (await namesIn(root)).filter((name) => name !== REPLACED).map((name) => join(root, name));
const journalsIn = async (job: string): Promise<string[]> =>
  (await namesIn(job)).filter((name) => JOURNAL.test(name)).map((name) => join(job, name));
const isLive = async (journals: readonly string[]): Promise<boolean> =>
  (await mapConcurrently(journals, isLocked, 64)).includes(true);
/** NFS keeps a removed file in sight until its last reader has closed it. */
const remove = (path: string): Promise<void> => rm(path, { recursive: true, force: true, maxRetries: 8 });

/** The commit that other workers took `source` to mean. */
export async function pinnedCommit(place: Destination, source: string): Promise<string | undefined> {
  const records = await mapConcurrently(await jobsIn(rootOf(place)), (job) =>
    readRecord<JobRecord>(join(job, JOB)),
  );
  return records.find((record) => record?.pin?.[0] === source)?.pin?.[1];
}

export class Workspace {
  readonly output: string;
  private readonly root: string;
  private readonly folder: string;

  constructor(
    private readonly place: Destination,
    private readonly job: JobRecord,
    private readonly notices: string[],
  ) {
    this.root = rootOf(place);
    this.folder = join(this.root, digestOf(JSON.stringify({ ...job, pin: undefined })));
    this.output = outputOf(this.folder);
  }

  /** Takes a worker's lock, and clears away what other jobs left. */
  async enter({ index, count }: Worker): Promise<Journal> {
    await mkdir(this.folder, { recursive: true });
    const path = join(this.folder, `worker-${index}-of-${count}.journal`);
    const handle = await lockFile(path, this.notices);
    if (!handle) throw this.taken(count > 1 ? `Worker ${index}/${count} of this job` : "This job");
    try {
      const others = (await jobsIn(this.root)).filter((job) => job !== this.folder);
      const foreign = (await journalsIn(this.folder)).filter(
        (name) => JOURNAL.exec(basename(name))?.[1] !== String(count),
      );
      if (await isLive((await mapConcurrently(others, journalsIn)).flat()))
        throw this.taken("A job with another source or other options");
      if (await isLive(foreign)) throw this.taken("This job, with another number of workers,");
      for (const job of others) {
        const change = describeChange(await readRecord<JobRecord>(join(job, JOB)), this.job);
        this.notices.push(
          `${change} has changed since the unfinished job for ${this.place.label}, so this one starts afresh.`,
        );
      }
      await mapConcurrently([...others, ...foreign], remove);
      if (!(await readRecord(join(this.folder, JOB)))) await writeRecord(join(this.folder, JOB), this.job);
      return new Journal(path, handle);
    } catch (error) {
      // It takes back only what it has just made.
      if ((await handle.stat()).size === 0) await remove(path);
      await handle.close();
      await rmdir(this.folder).catch(() => undefined);
      throw error;
    }
  }

  /** The shares that are finished. One whose files are gone is forgotten. */
  async finished(): Promise<Findings[]> {
    const names = (await namesIn(this.folder)).filter((name) => /^done-\w+\.record$/.test(name));
    const shares = await mapConcurrently(names.sort(), async (name) => {
      const share = await readRecord<Findings>(join(this.folder, name));
      const files = share?.files.map((file) => ({ name: file.name, size: file.bytes }));
      if (share && files && (await areWhole(this.output, files))) return [share];
      await remove(join(this.folder, name));
      return [];
    });
    return shares.flat();
  }

  async record(share: Findings): Promise<void> {
    await writeRecord(
      join(this.folder, `done-${digestOf(share.files.map(({ name }) => name).join("\n"))}.record`),
      share,
    );
    await flushFolder(this.folder);
  }

  /** The room that `files` take on the disk already. */
  async bytesHeld(files: readonly FileRef[]): Promise<number> {
    const found = await mapConcurrently(files, ({ name }) => orAbsent(stat(join(this.output, name))));
    return sum(found.map((stats) => (stats ? Math.min(stats.size, stats.blocks * 512) : 0)));
  }

  /** Puts the output in place if `accepts` does. Undefined if another worker is at it. */
  async publish(accepts: (folder: string) => Promise<boolean>): Promise<boolean | undefined> {
    const lock = await orAbsent(lockFile(join(this.folder, PUBLISHER), this.notices));
    if (!lock) return undefined;
    try {
      if (!(await orAbsent(stat(this.output)))) return undefined;
      const isAccepted = await accepts(this.output);
      if (isAccepted) await moveIntoPlace(this.output, this.place, join(this.root, REPLACED));
      return isAccepted;
    } finally {
      await lock.close();
    }
  }

  /** For a run that finds DST finished: its publisher may have been killed before it cleared up. */
  async clearIfIdle(): Promise<void> {
    if (!(await isLive(await journalsIn(this.folder)))) await this.clear();
  }

  /** Leaves nothing of this job, not even the folders that were made for it. */
  async clear(): Promise<void> {
    const [{ path, anchor }, replaced] = [this.place, join(this.root, REPLACED)];
    // A publisher that was killed between its two renames left the old DST here.
    if (!(await orAbsent(stat(path)))) await orAbsent(rename(replaced, path));
    await mapConcurrently([this.folder, replaced], remove);
    for (let made = this.root; made !== anchor; made = dirname(made))
      await rmdir(made).catch(() => undefined);
  }

  private taken(subject: string): ShardsmithError {
    return new ShardsmithError(
      "bad-destination",
      `${subject} is already running, and is writing ${this.place.label}. Wait for it or stop it. ` +
        "If its node was lost, the file server frees its lock within a few minutes.",
    );
  }
}

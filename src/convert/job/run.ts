// One worker's run of a job: its share, and if it is the last to finish, publishing.
import { join } from "node:path";
import { sum } from "../../base/collections.js";
import { asShardsmithError, type ErrorCode, ShardsmithError, throwIfAborted } from "../../base/errors.js";
import { formatBytes } from "../../base/text.js";
import type { Config } from "../../base/values.js";
import type { OutputFile } from "../../containers/output.js";
import { MANIFEST_FILE } from "../../formats/assets.js";
import { flushFolder, withFile } from "../../io/write.js";
import { type Destination, holdsManifest, spaceProblem } from "../destination.js";
import type { Findings } from "../findings.js";
import { formatManifest } from "../manifest.js";
import { comparingWith, requireSameJob } from "./finished.js";
import type { Journal } from "./journal.js";
import type { Sink } from "./sink.js";
import type { Worker } from "./worker.js";
import { type JobRecord, Workspace } from "./workspace.js";

export interface Job {
  readonly place: Destination;
  readonly record: JobRecord;
  /** Those that the manifest names. */
  readonly options: Config;
  readonly files: readonly OutputFile[];
  readonly worker: Worker;
  readonly share: readonly OutputFile[];
  /** Makes some of the files. */
  readonly execute: (files: readonly OutputFile[], sink: Sink) => Promise<Findings>;
  /** Throws if an input is no longer what `record` says. */
  readonly checkInputs: () => Promise<void>;
  /** Judges the whole output before it is published. */
  readonly accepts: ((folder: string) => Promise<boolean>) | undefined;
  readonly signal: AbortSignal | undefined;
}

export interface Outcome {
  /** `waiting`: other workers have yet to finish. `found`: an earlier run published it. */
  readonly state: "published" | "rejected" | "waiting" | "found";
  /** Of the whole job once that is done, and until then of this worker's part. */
  readonly findings: readonly Findings[];
  readonly resumedBytes: number;
}

/** After these the same command can succeed. Other faults are in the input, which has to change. */
const PASSING: readonly ErrorCode[] = ["aborted", "disk-full", "io", "hub", "device"];

export async function runJob(job: Job, notices: string[]): Promise<Outcome> {
  const { place, worker } = job;
  const space = new Workspace(place, job.record, notices);
  if (place.isFinished) return confirm(job, space);
  if (job.share.length === 0) return { state: "waiting", findings: [], resumedBytes: 0 };

  const journal = await space.enter(worker);
  let keepsWork = true;
  try {
    // The last worker may have published while this one was planning.
    if (!place.overwrite && (await holdsManifest(place.path))) {
      await journal.close();
      return await confirm(job, space);
    }
    const outcome = await work(job, space, journal);
    keepsWork = outcome.state === "waiting";
    if (outcome.resumedBytes > 0)
      notices.push(`Resumed: an earlier run had written ${formatBytes(outcome.resumedBytes)}.`);
    return outcome;
  } catch (thrown) {
    const error = asShardsmithError(thrown);
    await journal.settle();
    const isWorthKeeping =
      PASSING.includes(error.code) && (journal.holdsWork || (await space.finished()).length > 0);
    keepsWork = worker.count > 1 || isWorthKeeping;
    if (!isWorthKeeping) throw error;
    throw new ShardsmithError(
      error.code,
      `${error.message} The work so far is kept, and the same command carries on.`,
      [],
      { cause: error.cause },
    );
  } finally {
    await journal.close();
    if (!keepsWork) await space.clear();
  }
}

async function work(job: Job, space: Workspace, journal: Journal): Promise<Outcome> {
  const { place, files, share, worker } = job;
  const namesOf = (shares: readonly Findings[]): Set<string> =>
    new Set(shares.flatMap((one) => one.files.map(({ name }) => name)));
  const bytesOf = (some: readonly OutputFile[]): number => sum(some.map(({ size }) => size));

  let findings = await space.finished();
  const done = namesOf(findings);
  const left = share.filter(({ name }) => !done.has(name));
  let own: Findings[] = [];
  if (left.length > 0) {
    const shortage = await spaceProblem(place, bytesOf(files) - (await space.bytesHeld(files)));
    if (shortage) throw new ShardsmithError("disk-full", shortage);
    await journal.begin(left);
    const made = await job.execute(left, journal);
    await journal.flushFolders();
    await job.checkInputs();
    own = [made];
    // A lone worker that has no check to wait for publishes at once.
    if (worker.count > 1 || job.accepts) await space.record(made);
    findings = worker.count > 1 ? await space.finished() : [...findings, made];
  }
  const resumedBytes = bytesOf(share) - bytesOf(left) + journal.resumedBytes;
  const entries = new Map(findings.flatMap((one) => one.files).map((entry) => [entry.name, entry]));
  const isAccepted =
    entries.size < files.length
      ? undefined
      : await space.publish(async (folder) => {
          await writeManifest(folder, formatManifest(job.options, [...entries.values()]));
          const verdict = (await job.accepts?.(folder)) ?? true;
          throwIfAborted(job.signal);
          return verdict;
        });
  if (isAccepted === undefined) return { state: "waiting", findings: own, resumedBytes };
  return { state: isAccepted ? "published" : "rejected", findings, resumedBytes };
}

async function writeManifest(folder: string, text: string): Promise<void> {
  await withFile(join(folder, MANIFEST_FILE), "w", async (handle) => {
    await handle.writeFile(text);
    await handle.sync();
  });
  await flushFolder(folder);
}

/** Each worker answers for its own share, and the first for the check of the whole. */
async function confirm(job: Job, space: Workspace): Promise<Outcome> {
  const { place, share, worker } = job;
  await requireSameJob(place, job.options, job.files);
  const findings = await comparingWith(place, (sink) => job.execute(share, sink));
  await space.clearIfIdle();
  const isAccepted = worker.index > 0 || ((await job.accepts?.(place.path)) ?? true);
  return {
    state: isAccepted ? "found" : "rejected",
    findings: [findings],
    resumedBytes: sum(share.map(({ size }) => size)),
  };
}

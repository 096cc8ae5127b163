// Watching, stopping and explaining any job that runs on native threads.
import { damaged, interrupted, present, ShardsmithError, systemError } from "../base/errors.js";
import { clockSeconds, spend } from "../base/profile.js";
import { loadAddon } from "./load.js";

/** `Failure` of `native/io/job.h`. */
export type EncodedFailure = Readonly<
  Record<"kind" | "file" | "errno" | "task" | "replica" | "row" | "col" | "value" | "otherValue", number>
>;

export const FAILURE_KINDS = [
  "cancelled",
  "system",
  "truncated",
  "replica",
  "overflow",
  "bad scale",
  "bad group",
  "not finite",
  "differs",
] as const;

/** A file that was to hold a job's bytes already does not. */
export const differs = (path: string): ShardsmithError =>
  new ShardsmithError("bad-destination", `${path} is not what this job writes`);

/** Undefined for a failure that is about values. */
export function fileFailure(failure: EncodedFailure, path: string): Error | undefined {
  const kind = present(FAILURE_KINDS[failure.kind]);
  if (kind === "cancelled") return interrupted();
  if (kind === "system") return systemError(failure.errno, path);
  if (kind === "differs") return differs(path);
  if (kind === "bad scale")
    return new ShardsmithError("damaged-file", `${path} has a scale that is not finite.`);
  if (kind === "bad group")
    return new ShardsmithError("damaged-file", `${path} has a g_idx that names no group.`);
  if (kind === "not finite") {
    return new ShardsmithError("bad-input", `${path} holds NaN or infinity, which cannot be quantized.`);
  }
  return kind === "truncated" ? damaged(path, "was truncated while it was being read") : undefined;
}

const POLL_MS = 100;

/** The threads take turns at reading, computing and writing, so the elapsed time is divided as theirs was. */
export async function onThreads<T>(threads: number, run: () => Promise<T>): Promise<T> {
  const [start, before] = [clockSeconds(), loadAddon().threadSeconds()];
  const result = await run();
  const [elapsed, after] = [clockSeconds() - start, loadAddon().threadSeconds()];
  const reading = Math.min(elapsed, (after.reading - before.reading) / threads);
  const writing = Math.min(elapsed - reading, (after.writing - before.writing) / threads);
  spend("reading", reading);
  spend("writing", writing);
  spend("computing", elapsed - reading - writing);
  return result;
}

/** Calls `report` now and then, and once more after a success. */
export async function supervise<Outcome extends { failure?: EncodedFailure }>(
  { done, cancel }: { readonly done: Promise<Outcome>; readonly cancel: () => void },
  signal: AbortSignal | undefined,
  report: () => void,
): Promise<Outcome> {
  // A callback that throws must not leave threads working behind the caller's back.
  const callbackErrors: unknown[] = [];
  const guarded = (): void => {
    try {
      report();
    } catch (error) {
      callbackErrors.push(error);
      cancel();
    }
  };
  const poll = setInterval(guarded, POLL_MS);
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  const outcome = await done.finally(() => {
    clearInterval(poll);
    signal?.removeEventListener("abort", cancel);
  });
  if (!outcome.failure) guarded();
  if (callbackErrors.length > 0) throw callbackErrors[0];
  return outcome;
}

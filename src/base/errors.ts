import { setImmediate } from "node:timers/promises";
import { getSystemErrorMap } from "node:util";
import { printable } from "./printable.js";

/** Stable names for what can go wrong. `docs/cli.md` explains each. */
export type ErrorCode =
  | "bad-option"
  | "not-found"
  | "unknown-format"
  | "damaged-file"
  | "unsupported"
  | "bad-config"
  | "bad-mapping"
  | "bad-layout"
  | "tensor-mismatch"
  | "replicas-differ"
  | "cast-overflow"
  | "incomparable"
  | "bad-input"
  | "cannot-run"
  | "device"
  | "engine"
  | "bad-destination"
  | "disk-full"
  | "io"
  | "hub"
  | "addon-missing"
  | "aborted"
  | "internal";

/** How a model of no known family stands to the nearest one. In tensors' names, `{l}` is any layer and `{e}` any expert. */
export interface Diagnosis {
  readonly modelType: string | null;
  readonly nearest: string;
  /** Features that no mapping can describe. */
  readonly unmodelled: readonly string[];
  readonly unexplainedTensors: readonly string[];
  readonly missingTensors: readonly string[];
  readonly misshapenTensors: readonly string[];
  readonly unexplainedKeys: readonly string[];
  /** Keys that the family needs and does not find, or whose values it cannot take. */
  readonly unfitKeys: readonly string[];
}

const MAX_PROBLEMS_SHOWN = 20;

export class ShardsmithError extends Error {
  override readonly name = "ShardsmithError";
  readonly code: ErrorCode;
  /** Every problem found. The message lists the first ones. */
  readonly problems: readonly string[];
  /** From `inspect`, for an unknown architecture. */
  readonly diagnosis: Diagnosis | undefined;

  /** `summary` is a line or several. A line break inside one came from a file, and is shown as such. */
  constructor(
    code: ErrorCode,
    summary: string | readonly string[],
    problems: readonly string[] = [],
    options?: ErrorOptions & { diagnosis?: Diagnosis },
  ) {
    const shown = problems.slice(0, MAX_PROBLEMS_SHOWN);
    if (problems.length > shown.length) shown.push(`and ${problems.length - shown.length} more`);
    super([summary, shown.map((problem) => `  - ${problem}`)].flat().map(printable).join("\n"), options);
    this.code = code;
    this.problems = problems;
    this.diagnosis = options?.diagnosis;
  }
}

export function refuseIfAny(code: ErrorCode, summary: string, problems: readonly string[]): void {
  if (problems.length > 0) throw new ShardsmithError(code, summary, problems);
}

export function damaged(file: string, cause: string): ShardsmithError {
  return new ShardsmithError("damaged-file", `${file} ${cause}. Copy or download it again.`);
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw interrupted();
}

/** After a long computation, during which no timer or handler could abort the signal. */
export async function pauseForAbort(signal: AbortSignal | undefined): Promise<void> {
  if (!signal) return;
  // Only the second turn is sure to follow a whole round of the event loop.
  await setImmediate();
  await setImmediate();
  throwIfAborted(signal);
}

export function interrupted(): ShardsmithError {
  return new ShardsmithError("aborted", "Interrupted. Nothing was published.");
}

/** The name of a failed system call's error, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && "syscall" in error && "code" in error ? String(error.code) : undefined;
}

export function systemError(errno: number, path: string): ShardsmithError {
  const [name, description] = getSystemErrorMap().get(-Math.abs(errno)) ?? [`error ${errno}`, "failed"];
  const EDQUOT = 122; // Node has no name for it.
  return name === "ENOSPC" || Math.abs(errno) === EDQUOT
    ? new ShardsmithError(
        "disk-full",
        `The disk or quota filled up at ${path}. Free space or write elsewhere.`,
      )
    : new ShardsmithError("io", `${path}: ${description} (${name}).`);
}

/** Gives anything thrown a stable code. */
export function asShardsmithError(error: unknown): ShardsmithError {
  if (error instanceof ShardsmithError) return error;
  if (error instanceof Error && error.name === "AbortError") return interrupted();
  if (error instanceof Error && "errno" in error && typeof error.errno === "number") {
    return systemError(error.errno, "path" in error ? String(error.path) : "a file");
  }
  return new ShardsmithError("internal", `Internal error: ${messageOf(error)}`, [], { cause: error });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** For a value that the code's own invariants guarantee. */
export function present<T>(value: T | undefined): T {
  if (value === undefined) throw new Error("a value that must exist is missing");
  return value;
}

/** Runs an operation of the library, so that whatever it throws has a code. */
export async function coded<T>(operation: () => Promise<T>): Promise<T> {
  try {
    return await operation();
  } catch (error) {
    throw asShardsmithError(error);
  }
}

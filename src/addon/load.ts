import { createRequire } from "node:module";
import { messageOf, present, ShardsmithError } from "../base/errors.js";
import { packagePath } from "../base/package.js";
import type { FileDescription } from "./files.js";
import type { EncodedFailure } from "./job.js";
import type { NativeSession } from "./steps.js";

/** A job as `native/addon/transfer.cc` decodes it. */
export interface EncodedJob {
  readonly files: readonly FileDescription[];
  readonly extents: Float64Array;
  readonly tasks: Float64Array;
  readonly weaves: Float64Array;
  readonly checksums: Float64Array;
  readonly tolerateDrift: boolean;
  readonly threads: number;
  readonly bufferBytes: number;
  readonly instructionSet: string;
}

export interface RunningJob {
  readonly done: Promise<{ rawCrcs: Uint32Array; drift: Float32Array; failure?: EncodedFailure }>;
  bytesWritten(): number;
  cancel(): void;
}

interface Addon {
  /** Those that this CPU can run, fastest first. */
  instructionSets(): string[];
  startTransfer(job: EncodedJob): RunningJob;
  shiftCrc(raw: number, bytes: number): number;
  /** 0, or the errno of `flock`. */
  tryLock(descriptor: number): number;
  /** Summed over all native threads, since the process started. */
  threadSeconds(): { reading: number; writing: number };
  abandonRemoteReads(): void;
  readonly Session: new (
    instructionSet: string,
    threads: number,
    cuda: boolean,
    holdBytes: number,
  ) => NativeSession;
  readonly hasCudaKernels: boolean;
  /** See native/addon/watchdog.h. */
  armWatchdog(signals: number[], milliseconds: number, status: number, out: string, err: string): () => void;
}

/** SHARDSMITH_ADDON names another build, such as the one whose CUDA kernels run under the CPU shim. */
export function loadAddon(): Addon {
  try {
    return createRequire(import.meta.url)(
      process.env.SHARDSMITH_ADDON || packagePath("build/Release/shardsmith.node"),
    );
  } catch (error) {
    throw new ShardsmithError(
      "addon-missing",
      `The native addon does not load (${messageOf(error).split("\n")[0]}). Run \`shardsmith doctor --build\`.`,
    );
  }
}

/** The fastest instruction set of this CPU, unless SHARDSMITH_ISA names another. */
export function instructionSet(): string {
  const available = loadAddon().instructionSets();
  const wanted = process.env.SHARDSMITH_ISA || present(available[0]);
  if (available.includes(wanted)) return wanted;
  throw new ShardsmithError(
    "bad-option",
    `SHARDSMITH_ISA is ${wanted}, but this CPU runs ${available.join(", ")}.`,
  );
}

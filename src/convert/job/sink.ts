import type { Locate } from "../../addon/files.js";
import type { Patch } from "../../containers/output.js";
import type { FileRef, LocalFile } from "../../io/files.js";

/** A part of the work that is done, flushed and recorded as a whole. */
export interface Step {
  /** The same in every run of a share, and different for each of its steps. */
  readonly key: string;
  /** The files that it writes to, and how much. */
  readonly files: readonly FileRef[];
  readonly bytes: number;
}

/** Where a share's bytes go: into new files, or into a comparison with finished ones. */
export interface Sink {
  readonly locate: Locate;
  /** For reading a file back. */
  stored(file: FileRef): LocalFile;
  /** Runs `work`, or gives what it returned in an earlier run. The result must survive JSON. */
  step<T>(step: Step, work: () => Promise<T>): Promise<T>;
  /** For a measurement that all workers must agree on, whatever their devices. */
  shared<T>(name: string, work: () => Promise<T>): Promise<T>;
  /** Adds all that is not tensor data, after which the file is whole. */
  finish(file: FileRef, patches: readonly Patch[]): Promise<void>;
}

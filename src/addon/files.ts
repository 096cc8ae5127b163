// Numbers the files of a native job. native/addon/files.cc reads the descriptions.
import { cached, limiter } from "../base/collections.js";
import { isConfig } from "../base/values.js";
import type { FileRef, LocalFile } from "../io/files.js";
import type { RemoteBytes } from "../io/remote.js";
import { loadAddon } from "./load.js";
import type { Merged } from "./merged.js";
import type { InputRounding, Packed } from "./packed.js";

export type Derivation = Packed | Merged;

/**
 * A matrix that is computed from other files as it is read. It stands in for a file that holds it dense,
 * row-major and in FP32. Its `path` says what it is, for messages.
 */
export interface DerivedFile<D extends Derivation = Derivation> extends LocalFile {
  readonly derivation: D;
  /** For a weight whose checkpoint has a scale for its input. */
  readonly inputRounding?: (() => InputRounding) | undefined;
}

export function derivedFile<D extends Derivation>(
  name: string,
  label: string,
  derivation: D,
): DerivedFile<D> {
  return { name, path: label, size: 4 * derivation.rows * derivation.cols, derivation };
}

/** Bytes that stand in for a source file. */
interface MemoryFile extends LocalFile {
  readonly bytes: () => Uint8Array;
}

/** `make` is called once, when a job first needs the bytes. */
export function memoryFile(name: string, size: number, make: () => Uint8Array): MemoryFile {
  let made: Uint8Array | undefined;
  return { name, path: name, size, bytes: () => (made ??= make()) };
}

export function derivationOf(file: FileRef): Derivation | undefined {
  return (file as Partial<DerivedFile>).derivation;
}

/**
 * Where a target file is: at a path, at its full size already, or in memory that stands in for it. A `finished` one holds its
 * bytes too, and writing only compares them.
 */
export type Locate = (file: FileRef) => string | Uint8Array | { readonly finished: string };

/** As native/addon/remote.h calls it. */
type RemoteRead = (offset: number, length: number, deliver: (bytes?: Uint8Array) => void) => void;

/** A job waits on one of Node's four pool threads, and the lookup of a host's name needs one too. */
const inRemoteTurn = limiter(2);
const abandonRemoteReads = (): void => loadAddon().abandonRemoteReads();

export type FileDescription =
  | { path: string; size: number; writable: boolean; compares?: boolean }
  | { path: string; size: number; read: RemoteRead }
  | { path: string; derivation: unknown }
  | Uint8Array;

export class FileNumbers {
  readonly descriptions: FileDescription[] = [];
  private readonly numbers = new Map<FileRef, number>();
  private hasRemote = false;
  private readonly remoteErrors: unknown[] = [];

  constructor(private readonly onNew: (description: FileDescription) => void = () => undefined) {}

  source(file: LocalFile): number {
    const { path, size, bytes, remote } = file as LocalFile & Partial<MemoryFile>;
    const derivation = derivationOf(file);
    return cached(this.numbers, file, () =>
      this.add(
        derivation
          ? { path, derivation: this.numbered(derivation) }
          : remote
            ? { path, size, read: this.reader(remote) }
            : (bytes?.() ?? { path, size, writable: false }),
      ),
    );
  }

  target(file: FileRef, locate: Locate): number {
    return cached(this.numbers, file, () => {
      const place = locate(file);
      if (place instanceof Uint8Array) return this.add(place);
      const where = typeof place === "string" ? { path: place } : { path: place.finished, compares: true };
      return this.add({ ...where, size: file.size, writable: true });
    });
  }

  /** Runs a native job on these files. If a remote read failed, that is thrown in place of the job's outcome. */
  async serve<Outcome>(job: () => Promise<Outcome>): Promise<Outcome> {
    if (!this.hasRemote) return job();
    if (!process.listeners("exit").includes(abandonRemoteReads)) process.on("exit", abandonRemoteReads);
    const outcome = await inRemoteTurn(job);
    if (this.remoteErrors.length > 0) throw this.remoteErrors.splice(0)[0];
    return outcome;
  }

  pathOf(number: number): string {
    const description = this.descriptions[number];
    return description && "path" in description ? description.path : "memory";
  }

  private reader(remote: RemoteBytes): RemoteRead {
    this.hasRemote = true;
    return (offset, length, deliver) =>
      void remote.readSome(offset, length).then(deliver, (error) => {
        this.remoteErrors.push(error);
        deliver();
      });
  }

  /** The same value, with a number under every key `file`. */
  private numbered(value: unknown): unknown {
    if (Array.isArray(value)) return value.map((item) => this.numbered(item));
    if (!isConfig(value)) return value;
    const entries = Object.entries<unknown>(value).map(([key, item]) => [
      key,
      key === "file" ? this.source(item as LocalFile) : this.numbered(item),
    ]);
    return Object.fromEntries(entries);
  }

  private add(description: FileDescription): number {
    this.onNew(description);
    return this.descriptions.push(description) - 1;
  }
}

// Numbers the files of a native job. native/addon/files.cc reads the descriptions.
import { cached } from "../base/collections.js";
import { isConfig } from "../base/values.js";
import type { FileRef, LocalFile } from "../io/files.js";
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
  readonly bytes: Uint8Array;
}

export function memoryFile(name: string, bytes: Uint8Array): MemoryFile {
  return { name, path: name, size: bytes.length, bytes };
}

export function derivationOf(file: FileRef): Derivation | undefined {
  return (file as Partial<DerivedFile>).derivation;
}

/**
 * Where a target file is: at a path, at its full size already, or in memory that stands in for it. A `finished` one holds its
 * bytes too, and writing only compares them.
 */
export type Locate = (file: FileRef) => string | Uint8Array | { readonly finished: string };

export type FileDescription =
  | { path: string; size: number; writable: boolean; compares?: boolean }
  | { path: string; derivation: unknown }
  | Uint8Array;

export class FileNumbers {
  readonly descriptions: FileDescription[] = [];
  private readonly numbers = new Map<FileRef, number>();

  constructor(private readonly onNew: (description: FileDescription) => void = () => undefined) {}

  source(file: LocalFile): number {
    const { path, size, bytes } = file as LocalFile & Partial<MemoryFile>;
    const derivation = derivationOf(file);
    return cached(this.numbers, file, () =>
      this.add(
        derivation
          ? { path, derivation: this.numbered(derivation) }
          : (bytes ?? { path, size, writable: false }),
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

  pathOf(number: number): string {
    const description = this.descriptions[number];
    return description && "path" in description ? description.path : "memory";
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

import type { ByteRange } from "../addon/transfer.js";
import type { FileRef } from "../io/files.js";

export interface Patch {
  readonly offset: number;
  readonly bytes: Uint8Array;
}

export type CrcLookup = (range: ByteRange) => number;

/** A file to be written. Its size and all its offsets are known before any weight is read. */
export interface OutputFile extends FileRef {
  /** Everything but the tensor data. It is asked for last, once the data's checksums are known. */
  framing(crcOf: CrcLookup): Patch[] | Promise<Patch[]>;
}

export function wholeFile(name: string, content: string | Uint8Array): OutputFile {
  const bytes = typeof content === "string" ? Buffer.from(content) : content;
  return { name, size: bytes.length, framing: () => [{ offset: 0, bytes }] };
}

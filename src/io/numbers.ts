// Single numbers in files, such as a scale. They are read at once, since a plan may ask for one at any point.
import { closeSync, openSync, readSync } from "node:fs";
import { byteSize, type DType, fromHalf } from "../base/dtype.js";
import { damaged, present } from "../base/errors.js";
import type { LocalFile } from "./files.js";

export const NUMBER_READERS: Partial<Record<DType, (bytes: Buffer, at: number) => number>> = {
  fp32: (bytes, at) => bytes.readFloatLE(at),
  bf16: (bytes, at) => Buffer.of(0, 0, ...bytes.subarray(at, at + 2)).readFloatLE(),
  fp16: (bytes, at) => fromHalf(bytes.readUInt16LE(at)),
  int64: (bytes, at) => Number(bytes.readBigInt64LE(at)),
  uint64: (bytes, at) => Number(bytes.readBigUInt64LE(at)),
  int32: (bytes, at) => bytes.readInt32LE(at),
  uint32: (bytes, at) => bytes.readUInt32LE(at),
  int16: (bytes, at) => bytes.readInt16LE(at),
  uint16: (bytes, at) => bytes.readUInt16LE(at),
  int8: (bytes, at) => bytes.readInt8(at),
  uint8: (bytes, at) => bytes.readUInt8(at),
  bool: (bytes, at) => bytes.readUInt8(at),
};

/** Nothing can wait for the network here, so a remote file gives only what `holdNumbers` has fetched. */
export function readNow(file: LocalFile, offset: number, length: number): Buffer {
  if (file.remote) return present(file.remote.readHeld(offset, length));
  const [descriptor, bytes] = [openSync(file.path, "r"), Buffer.alloc(length)];
  try {
    if (readSync(descriptor, bytes, 0, length, offset) === length) return bytes;
    throw damaged(file.name, "was truncated while it was being read");
  } finally {
    closeSync(descriptor);
  }
}

export function readNumberNow(file: LocalFile, offset: number, dtype: DType): number {
  return present(NUMBER_READERS[dtype])(readNow(file, offset, byteSize(dtype, 1)), 0);
}

// Finds the stored members of a zip, which may itself be a slice of a file, as a torch_dist chunk is.
import { damaged, ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import { type ByteSource, slice } from "../../io/files.js";
import {
  CENTRAL_HEADER,
  END,
  END64,
  END64_LOCATOR,
  IN_ZIP64,
  LOCAL_HEADER,
  ZIP64_EXTRA_ID,
} from "./records.js";

export interface ZipMember {
  readonly name: string;
  readonly compressed: boolean;
  readonly size: number;
  readonly headerOffset: number;
  /** Undefined where it is 0, which torch writes when it is told to compute none. */
  readonly crc: number | undefined;
}

/** The first is enough for a whole one-tensor directory; the second, for the longest comment. */
const TAIL_SIZES = [1024, 0xffff + END.size + END64_LOCATOR.size + END64.size];

export function startsLikeZip(head: Buffer): boolean {
  return head.length >= 4 && head.readUInt32LE() === LOCAL_HEADER.signature;
}

/** torch leaves the sizes in local headers at zero, so only the central directory can be trusted. */
export async function readZipDirectory(zip: ByteSource): Promise<ZipMember[]> {
  for (const size of TAIL_SIZES) {
    const tailStart = Math.max(0, zip.size - size);
    const tail = await zip.read(tailStart, zip.size - tailStart);
    const directory = findDirectory(tail);
    if (!directory) continue;
    if (directory.offset + directory.size > zip.size) break;
    requireWithin("zipDirectoryBytes", directory.size, zip.file.name);
    const bytes =
      directory.offset >= tailStart
        ? tail.subarray(directory.offset - tailStart).subarray(0, directory.size)
        : await zip.read(directory.offset, directory.size);
    return parseDirectory(bytes, zip.file.name);
  }
  throw damaged(zip.file.name, "is truncated or damaged: the zip directory at its end is missing");
}

export async function openMember(zip: ByteSource, member: ZipMember): Promise<ByteSource> {
  if (member.compressed) {
    throw new ShardsmithError(
      "unsupported",
      `${zip.file.name} was recompressed (${member.name}). Load it and save it again with torch.save.`,
    );
  }
  const header = await zip.read(member.headerOffset, LOCAL_HEADER.size);
  if (!startsLikeZip(header))
    throw damaged(zip.file.name, `has no zip header where ${member.name} should start`);
  const nameAndExtra = header.readUInt16LE(26) + header.readUInt16LE(28);
  return slice(zip, member.headerOffset + LOCAL_HEADER.size + nameAndExtra, member.size);
}

function findDirectory(tail: Buffer): { offset: number; size: number } | undefined {
  let end = tail.length - END.size;
  while (end >= 0 && tail.readUInt32LE(end) !== END.signature) end--;
  if (end < 0) return undefined;
  const end64 = end - END64_LOCATOR.size - END64.size;
  return end64 >= 0 && tail.readUInt32LE(end64) === END64.signature
    ? { size: Number(tail.readBigUInt64LE(end64 + 40)), offset: Number(tail.readBigUInt64LE(end64 + 48)) }
    : { size: tail.readUInt32LE(end + 12), offset: tail.readUInt32LE(end + 16) };
}

function parseDirectory(bytes: Buffer, file: string): ZipMember[] {
  const members: ZipMember[] = [];
  for (let at = 0; at < bytes.length; ) {
    const nameStart = at + CENTRAL_HEADER.size;
    if (nameStart > bytes.length || bytes.readUInt32LE(at) !== CENTRAL_HEADER.signature) {
      throw damaged(file, "has a damaged zip directory");
    }
    const extraStart = nameStart + bytes.readUInt16LE(at + 28);
    const extraEnd = extraStart + bytes.readUInt16LE(at + 30);
    // The ZIP64 field holds, in this order, whichever of these three overflowed.
    const wide = zip64Values(bytes.subarray(extraStart, extraEnd));
    const [size = 0, , headerOffset = 0] = [24, 20, 42]
      .map((field) => bytes.readUInt32LE(at + field))
      .map((value) => (value === IN_ZIP64 ? (wide.shift() ?? value) : value));
    const name = bytes.toString("utf8", nameStart, extraStart);
    const crc = bytes.readUInt32LE(at + 16) || undefined;
    members.push({ name, compressed: bytes.readUInt16LE(at + 10) !== 0, size, headerOffset, crc });
    requireWithin("tensors", members.length, file);
    at = extraEnd + bytes.readUInt16LE(at + 32);
  }
  return members;
}

function zip64Values(extra: Buffer): number[] {
  for (let at = 0; at + 4 <= extra.length; at += 4 + extra.readUInt16LE(at + 2)) {
    if (extra.readUInt16LE(at) !== ZIP64_EXTRA_ID) continue;
    const field = extra.subarray(at + 4, at + 4 + extra.readUInt16LE(at + 2));
    return Array.from({ length: field.length >> 3 }, (_, i) => Number(field.readBigUInt64LE(8 * i)));
  }
  return [];
}

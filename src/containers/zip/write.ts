// Lays out a zip of stored members from their sizes alone. The CRCs are filled in after the data is written.
import { crc32 } from "node:zlib";
import type { ByteRange } from "../../addon/transfer.js";
import { roundUp, sum } from "../../base/collections.js";
import type { CrcLookup, Patch } from "../output.js";
import {
  CENTRAL_HEADER,
  END,
  END64,
  END64_LOCATOR,
  IN_ZIP64,
  LOCAL_HEADER,
  ZIP64_EXTRA_ID,
} from "./records.js";

/** A member with its content, or with the size of content that the engine will write. */
export interface MemberPlan {
  readonly name: string;
  readonly content: Uint8Array | number;
}

export interface ZipPlan {
  readonly size: number;
  /** Where each member's data lies in the file. */
  readonly ranges: readonly ByteRange[];
  framing(crcOf: CrcLookup): Patch[];
}

interface Entry extends MemberPlan {
  /** Both count from the start of the zip. */
  readonly headerOffset: number;
  readonly dataOffset: number;
  readonly range: ByteRange;
}

const ALIGNMENT = 64; // As torch aligns tensors, so that `torch.load(mmap=True)` can use them in place.
const PADDING_EXTRA_ID = 0x4246; // "FB", torch's own padding field.
const ZIP64_VERSION = 45;
const JANUARY_FIRST_1980 = 0x21; // The earliest date that a zip can hold. No output holds a real time.

/** `start` is where the zip begins in its file. Names are ASCII. */
export function layOutZip(members: readonly MemberPlan[], start: number): ZipPlan {
  let end = 0;
  const entries = members.map(({ name, content }): Entry => {
    const size = typeof content === "number" ? content : content.length;
    const headerOffset = end;
    const dataOffset = roundUp(
      end + LOCAL_HEADER.size + name.length + extraSize(localWide(size)) + 4,
      ALIGNMENT,
    );
    end = dataOffset + size;
    return { name, content, headerOffset, dataOffset, range: { offset: start + dataOffset, size } };
  });
  const directorySize = sum(
    entries.map((entry) => CENTRAL_HEADER.size + entry.name.length + extraSize(centralWide(entry))),
  );
  const trailer = endRecords(entries.length, end, directorySize);

  const framing = (crcOf: CrcLookup): Patch[] => {
    const directory: Buffer[] = [];
    const patches = entries.map((entry) => {
      const { content } = entry;
      const crc = typeof content === "number" ? crcOf(entry.range) : crc32(content);
      directory.push(centralHeader(entry, crc));
      const header = localHeader(entry, crc);
      return {
        offset: start + entry.headerOffset,
        bytes: typeof content === "number" ? header : Buffer.concat([header, content]),
      };
    });
    return [...patches, { offset: start + end, bytes: Buffer.concat([...directory, trailer]) }];
  };
  return { size: end + directorySize + trailer.length, ranges: entries.map((entry) => entry.range), framing };
}

const clamp32 = (value: number): number => Math.min(value, IN_ZIP64);
const localWide = (size: number): number[] => (size >= IN_ZIP64 ? [size, size] : []);
const centralWide = ({ range, headerOffset }: Entry): number[] =>
  [range.size, range.size, headerOffset].filter((value) => value >= IN_ZIP64);
const extraSize = (wide: readonly number[]): number => (wide.length > 0 ? 4 + 8 * wide.length : 0);

type Field = readonly [bytes: 2 | 4 | 8, value: number];

function pack(...fields: Field[]): Buffer {
  const buffer = Buffer.alloc(sum(fields.map(([bytes]) => bytes)));
  let at = 0;
  for (const [bytes, value] of fields) {
    at = bytes === 8 ? buffer.writeBigUInt64LE(BigInt(value), at) : buffer.writeUIntLE(value, at, bytes);
  }
  return buffer;
}

function zip64Extra(wide: readonly number[]): Buffer {
  return wide.length === 0
    ? pack()
    : pack([2, ZIP64_EXTRA_ID], [2, 8 * wide.length], ...wide.map((value): Field => [8, value]));
}

/** The run that both headers share: version needed, flags, method, time, date, CRC, two sizes, name length. */
function commonFields({ name, range }: Entry, crc: number): Field[] {
  const size: Field = [4, clamp32(range.size)];
  return [
    [2, ZIP64_VERSION],
    [2, 0],
    [2, 0],
    [2, 0],
    [2, JANUARY_FIRST_1980],
    [4, crc],
    size,
    size,
    [2, name.length],
  ];
}

function localHeader(entry: Entry, crc: number): Buffer {
  const size = entry.dataOffset - entry.headerOffset;
  const extra = size - LOCAL_HEADER.size - entry.name.length;
  const wide = zip64Extra(localWide(entry.range.size));
  const padding = pack([2, PADDING_EXTRA_ID], [2, extra - wide.length - 4]);
  const fixed = pack([4, LOCAL_HEADER.signature], ...commonFields(entry, crc), [2, extra]);
  return Buffer.concat([fixed, Buffer.from(entry.name), wide, padding], size);
}

function centralHeader(entry: Entry, crc: number): Buffer {
  const wide = zip64Extra(centralWide(entry));
  const fixed = pack(
    [4, CENTRAL_HEADER.signature],
    [2, ZIP64_VERSION],
    ...commonFields(entry, crc),
    [2, wide.length],
    [2, 0], // comment length
    [8, 0], // disk number and attributes
    [4, clamp32(entry.headerOffset)],
  );
  return Buffer.concat([fixed, Buffer.from(entry.name), wide]);
}

/** Always with the ZIP64 records, as torch writes them, so that small and large files take one path. */
function endRecords(count: number, directoryOffset: number, directorySize: number): Buffer {
  const shortCount: Field = [2, Math.min(count, 0xffff)];
  // biome-ignore format: one record a line
  return Buffer.concat([
    pack([4, END64.signature], [8, END64.size - 12], [2, ZIP64_VERSION], [2, ZIP64_VERSION], [8, 0]),
    pack([8, count], [8, count], [8, directorySize], [8, directoryOffset]),
    pack([4, END64_LOCATOR.signature], [4, 0], [8, directoryOffset + directorySize], [4, 1]),
    pack([4, END.signature], [4, 0], shortCount, shortCount),
    pack([4, clamp32(directorySize)], [4, clamp32(directoryOffset)], [2, 0]),
  ]);
}

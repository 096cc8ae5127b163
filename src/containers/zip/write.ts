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
    const directory = new Fields(directorySize + trailer.length);
    const patches = entries.map((entry) => {
      const { content } = entry;
      const crc = typeof content === "number" ? crcOf(entry.range) : crc32(content);
      addCentralHeader(directory, entry, crc);
      const header = localHeader(entry, crc);
      return {
        offset: start + entry.headerOffset,
        bytes: typeof content === "number" ? header : Buffer.concat([header, content]),
      };
    });
    directory.bytes.set(trailer, directorySize);
    return [...patches, { offset: start + end, bytes: directory.bytes }];
  };
  return { size: end + directorySize + trailer.length, ranges: entries.map((entry) => entry.range), framing };
}

const clamp32 = (value: number): number => Math.min(value, IN_ZIP64);
const localWide = (size: number): number[] => (size >= IN_ZIP64 ? [size, size] : []);
const centralWide = ({ range, headerOffset }: Entry): number[] =>
  [range.size, range.size, headerOffset].filter((value) => value >= IN_ZIP64);
const extraSize = (wide: readonly number[]): number => (wide.length > 0 ? 4 + 8 * wide.length : 0);

/** Little-endian fields, one after the other, in bytes that start as zeros. */
class Fields {
  readonly bytes: Buffer;
  private at = 0;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafe(size).fill(0); // Unlike `alloc`, it takes small ones from a pool.
  }

  u16(value: number): this {
    this.at = this.bytes.writeUInt16LE(value, this.at);
    return this;
  }

  u32(value: number): this {
    this.at = this.bytes.writeUInt32LE(value, this.at);
    return this;
  }

  u64(value: number): this {
    return this.u32(value % 2 ** 32).u32(Math.floor(value / 2 ** 32));
  }

  text(value: string): this {
    this.at += this.bytes.write(value, this.at, "latin1");
    return this;
  }
}

function addZip64Extra(out: Fields, wide: readonly number[]): void {
  if (wide.length > 0) out.u16(ZIP64_EXTRA_ID).u16(8 * wide.length);
  for (const value of wide) out.u64(value);
}

/** The run that both headers share: version needed, flags, method, time, date, CRC, two sizes, name length. */
function addCommonFields(out: Fields, { name, range }: Entry, crc: number): void {
  const size = clamp32(range.size);
  out.u16(ZIP64_VERSION).u16(0).u16(0).u16(0).u16(JANUARY_FIRST_1980);
  out.u32(crc).u32(size).u32(size).u16(name.length);
}

function localHeader(entry: Entry, crc: number): Buffer {
  const size = entry.dataOffset - entry.headerOffset;
  const extra = size - LOCAL_HEADER.size - entry.name.length;
  const wide = localWide(entry.range.size);
  const out = new Fields(size).u32(LOCAL_HEADER.signature);
  addCommonFields(out, entry, crc);
  addZip64Extra(out.u16(extra).text(entry.name), wide);
  return out.u16(PADDING_EXTRA_ID).u16(extra - extraSize(wide) - 4).bytes;
}

function addCentralHeader(out: Fields, entry: Entry, crc: number): void {
  const wide = centralWide(entry);
  addCommonFields(out.u32(CENTRAL_HEADER.signature).u16(ZIP64_VERSION), entry, crc);
  // The zeros are the comment's length, and then the disk number and the attributes.
  out.u16(extraSize(wide)).u16(0).u64(0).u32(clamp32(entry.headerOffset)).text(entry.name);
  addZip64Extra(out, wide);
}

/** Always with the ZIP64 records, as torch writes them, so that small and large files take one path. */
function endRecords(count: number, directoryOffset: number, directorySize: number): Buffer {
  const out = new Fields(END64.size + END64_LOCATOR.size + END.size);
  const [shortCount, end64Offset] = [Math.min(count, 0xffff), directoryOffset + directorySize];
  const restOfEnd64 = END64.size - 12;
  out.u32(END64.signature).u64(restOfEnd64).u16(ZIP64_VERSION).u16(ZIP64_VERSION).u64(0);
  out.u64(count).u64(count).u64(directorySize).u64(directoryOffset);
  out.u32(END64_LOCATOR.signature).u32(0).u64(end64Offset).u32(1);
  out.u32(END.signature).u32(0).u16(shortCount).u16(shortCount);
  return out.u32(clamp32(directorySize)).u32(clamp32(directoryOffset)).u16(0).bytes;
}

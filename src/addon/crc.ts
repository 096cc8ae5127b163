// CRC-32 of a range whose pieces come in any order, even in different runs. native/cpu/crc32.h explains raw CRCs.
import { crc32 } from "node:zlib";
import { loadAddon } from "./load.js";

const ONES = 0xffff_ffff;
let addon: ReturnType<typeof loadAddon> | undefined;

export const rawCrcOf = (bytes: Uint8Array): number => ~crc32(bytes, ONES) >>> 0;

/** `raw` with a piece added, after which the range has `bytesAfter` more bytes. */
export function withPiece(raw: number, piece: number, bytesAfter = 0): number {
  addon ??= loadAddon();
  return (raw ^ (bytesAfter === 0 ? piece : addon.shiftCrc(piece, bytesAfter))) >>> 0;
}

export const finishCrc = (raw: number, size: number): number => ~withPiece(raw, ONES, size) >>> 0;

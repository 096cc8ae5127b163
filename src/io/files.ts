import { open, readFile, stat } from "node:fs/promises";
import { damaged, ShardsmithError } from "../base/errors.js";
import { requireModestJson, requireWithin } from "../base/limits.js";
import { textOf } from "../base/text.js";
import type { RemoteBytes } from "./remote.js";

export interface FileRef {
  /** Relative to the checkpoint's folder, with `/`. */
  readonly name: string;
  readonly size: number;
}

/** A source file. Read it through this module, since it need not be on disk. */
export interface LocalFile extends FileRef {
  readonly path: string;
  /** For one that stays on the Hub. Its `path` then says what it is, for messages. */
  readonly remote?: RemoteBytes | undefined;
}

/** Random access to a file, or to a part of one. A read is checked against the size, and is never short. */
export interface ByteSource {
  readonly file: LocalFile;
  /** Where this source starts in the file. */
  readonly start: number;
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
}

/** On the Hub and on network file systems, a header costs round trips more than bytes. */
export const HEADERS_AT_ONCE = 16;

const LFS_POINTER = "version https://git-lfs.github.com/spec/";
const LFS_POINTER_MAX_SIZE = 1024;

export async function localFile(path: string, name: string): Promise<LocalFile> {
  const stats = await stat(path);
  if (!stats.isFile()) throw new ShardsmithError("damaged-file", `${name} is not a regular file.`);
  if (stats.size < LFS_POINTER_MAX_SIZE && (await readFile(path, "latin1")).startsWith(LFS_POINTER)) {
    throw new ShardsmithError(
      "damaged-file",
      `${name} is a Git LFS pointer, not the file itself. Run \`git lfs pull\` in its repository.`,
    );
  }
  return { name, path, size: stats.size };
}

export function readBytes(file: LocalFile): Promise<Buffer> {
  return file.remote ? file.remote.read(0, file.size) : readFile(file.path);
}

export async function readText(file: LocalFile): Promise<string> {
  requireWithin("textBytes", file.size, file.name);
  const text = textOf(await readBytes(file), file.name);
  if (file.name.endsWith(".json")) requireModestJson(text, file.name);
  return text;
}

export async function withBytes<T>(file: LocalFile, use: (source: ByteSource) => Promise<T>): Promise<T> {
  const { remote, size } = file;
  if (remote) return use(slice({ file, start: 0, size, read: (...range) => remote.read(...range) }, 0, size));
  const handle = await open(file.path, "r");
  const read = async (offset: number, length: number): Promise<Buffer> => {
    checkRange(file, file.size, offset, length);
    const buffer = Buffer.allocUnsafe(length);
    for (let done = 0; done < length; ) {
      const { bytesRead } = await handle.read(buffer, done, length - done, offset + done);
      if (bytesRead === 0) throw damaged(file.name, "was truncated while it was being read");
      done += bytesRead;
    }
    return buffer;
  };
  try {
    return await use({ file, start: 0, size: file.size, read });
  } finally {
    await handle.close();
  }
}

export function slice(source: ByteSource, start: number, size: number): ByteSource {
  checkRange(source.file, source.size, start, size);
  const read = (offset: number, length: number): Promise<Buffer> => {
    checkRange(source.file, size, offset, length);
    return source.read(start + offset, length);
  };
  return { file: source.file, start: source.start + start, size, read };
}

function checkRange(file: FileRef, size: number, offset: number, length: number): void {
  if (!(offset >= 0 && length >= 0 && offset + length <= size)) {
    throw damaged(
      file.name,
      `is truncated: data should end at byte ${offset + length}, but only ${size} are there`,
    );
  }
}

// Whole downloads. Each process writes a partial file of its own, and takes over one whose writer is gone.
// So there is no lock to go stale, and a blob appears only complete and checked.
import { createHash, randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { mkdir, open, readdir, rename, rm, stat } from "node:fs/promises";
import { hostname } from "node:os";
import { basename, dirname, join } from "node:path";
import { ShardsmithError, systemCode, throwIfAborted } from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import { orAbsent } from "./folder.js";
import type { HubFile } from "./hub-file.js";

/** `<blob>.<host>-<pid>-<random>.incomplete` */
const PARTIAL = /^\w+\.([0-9a-f]{8})-(\d+)-[\w-]+\.incomplete$/;
const HOST = createHash("sha256").update(hostname()).digest("hex").slice(0, 8);
/** Whether a process on another host is alive shows only in its writing. */
const ABANDONED_AFTER_MS = 2 * 60_000;
/** What a killed run left may be damaged, so a wrong hash earns one download from the start. */
const MOST_DOWNLOADS = 2;
const FLUSH_BYTES = 64 << 20;

const beingWritten = new Set<string>();

export async function downloadBlob(file: HubFile, blob: string, supervision: Supervision): Promise<void> {
  const partial = `${blob}.${HOST}-${process.pid}-${randomUUID()}.incomplete`;
  await mkdir(dirname(blob), { recursive: true });
  beingWritten.add(partial);
  try {
    const [longest, ...others] = await abandonedPartials(blob);
    if (longest) await orAbsent(rename(longest, partial)); // Of two who try this, one succeeds.
    await Promise.all(others.map((path) => rm(path, { force: true })));
    for (let downloads = 0; downloads < MOST_DOWNLOADS; ) {
      if (!(await complete(file, partial, supervision))) {
        await rm(partial, { force: true });
        downloads++;
        continue;
      }
      // A long silence may have let another process take the partial file. It writes the same bytes.
      await orAbsent(rename(partial, blob));
      if ((await orAbsent(stat(blob)))?.size === file.size) return;
    }
    throw new ShardsmithError("hub", `${file.subject} arrived twice with the wrong ${file.hashName}.`);
  } finally {
    beingWritten.delete(partial);
  }
}

/** Fetches what the partial file lacks, and tells whether the whole has the right hash. */
async function complete(file: HubFile, path: string, { signal, onProgress }: Supervision): Promise<boolean> {
  const handle = await open(path, constants.O_RDWR | constants.O_CREAT);
  try {
    const hash = file.startHash();
    let bytesDone = 0;
    const count = (chunk: Uint8Array): void => {
      throwIfAborted(signal);
      hash.update(chunk);
      bytesDone += chunk.length;
      onProgress?.({ phase: "download", item: file.name, bytesDone, bytesTotal: file.size });
    };
    for (const buffer = Buffer.allocUnsafe(1 << 20); ; ) {
      const { bytesRead } = await handle.read(buffer, 0, buffer.length, bytesDone);
      if (bytesRead === 0) break;
      count(buffer.subarray(0, bytesRead));
    }
    await file.download(bytesDone, async (chunk) => {
      for (let at = 0; at < chunk.length; )
        at += (await handle.write(chunk, at, chunk.length - at, bytesDone + at)).bytesWritten;
      // Flushing now and then keeps the last flush short, which nothing can interrupt.
      if (bytesDone % FLUSH_BYTES < chunk.length && bytesDone >= FLUSH_BYTES) await handle.datasync();
      count(chunk);
    });
    await handle.datasync();
    return hash.digest("hex") === file.hash;
  } finally {
    await handle.close();
  }
}

/** The longest comes first. */
async function abandonedPartials(blob: string): Promise<string[]> {
  const found: { path: string; size: number }[] = [];
  for (const name of await readdir(dirname(blob))) {
    const [, host, pid] = (name.startsWith(`${basename(blob)}.`) && PARTIAL.exec(name)) || [];
    const path = join(dirname(blob), name);
    const stats = host && !beingWritten.has(path) && (await orAbsent(stat(path)));
    if (!stats || stats.uid !== (process.geteuid?.() ?? stats.uid)) continue;
    if ((host === HOST && !isAnotherProcess(Number(pid))) || Date.now() - stats.mtimeMs > ABANDONED_AFTER_MS)
      found.push({ path, size: stats.size });
  }
  return found.sort((a, b) => b.size - a.size).map(({ path }) => path);
}

function isAnotherProcess(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === "EPERM";
  }
}

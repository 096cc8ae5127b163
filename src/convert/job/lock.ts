// Locks that end with their process, however it ends. NFS drops a lost node's when its lease runs out.
import { type FileHandle, constants as fs, open, stat } from "node:fs/promises";
import { constants as os } from "node:os";
import { setTimeout } from "node:timers/promises";
import { loadAddon } from "../../addon/load.js";
import { orAbsent } from "../../io/folder.js";

/** Another process may hold a lock for a moment, only to see whether it is free. */
const [TRIES, PAUSE_MS] = [10, 50];

/** Closing the file releases the lock. Undefined if a live process holds it. */
export async function lockFile(path: string, notices: string[]): Promise<FileHandle | undefined> {
  for (let tried = 0; tried < TRIES; tried++) {
    const handle = await open(path, fs.O_RDWR | fs.O_CREAT);
    const failure = loadAddon().tryLock(handle.fd);
    if (failure !== 0 && failure !== os.errno.EWOULDBLOCK)
      notices.push("This file system has no locks, so a second run of the same share would not be noticed.");
    // The last holder may have removed the file since it was opened.
    const isThere = async (): Promise<boolean> =>
      (await handle.stat()).ino === (await orAbsent(stat(path)))?.ino;
    if (failure !== os.errno.EWOULDBLOCK && (await isThere())) return handle;
    await handle.close();
    await setTimeout(PAUSE_MS);
  }
  return undefined;
}

export async function isLocked(path: string): Promise<boolean> {
  for (let tried = 0; tried < TRIES; tried++) {
    const handle = await orAbsent(open(path, "r+"));
    const failure = handle && loadAddon().tryLock(handle.fd);
    await handle?.close();
    if (failure !== os.errno.EWOULDBLOCK) return false;
    await setTimeout(PAUSE_MS);
  }
  return true;
}

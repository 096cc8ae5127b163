// One repository in the cache that Python's huggingface_hub keeps:
//   blobs/<hash>    refs/<revision> (holds a commit)    snapshots/<commit>/<name> (links to a blob)
import { randomUUID } from "node:crypto";
import { createWriteStream } from "node:fs";
import { copyFile, mkdir, readFile, rename, rm, stat, symlink } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { pipeline } from "node:stream/promises";
import { orAbsent } from "./folder.js";

export const COMMIT = /^[0-9a-f]{40}$/;

export class RepoCache {
  private readonly root: string;

  constructor(cache: string, repo: string) {
    this.root = join(cache, `models--${repo.replace("/", "--")}`);
  }

  snapshot(commit: string): string {
    return join(this.root, "snapshots", commit);
  }

  /** The cached snapshot of a revision, if there is one. */
  async findSnapshot(revision: string): Promise<string | undefined> {
    const ref = await orAbsent(readFile(join(this.root, "refs", revision), "utf8"));
    const commit = ref?.trim() ?? revision;
    return COMMIT.test(commit) && (await orAbsent(stat(this.snapshot(commit))))
      ? this.snapshot(commit)
      : undefined;
  }

  async recordRevision(revision: string, commit: string): Promise<void> {
    if (revision === commit || (await this.findSnapshot(revision)) === this.snapshot(commit)) return;
    await publish(join(this.root, "refs", revision), (path) => pipeline([commit], createWriteStream(path)));
  }

  /** Makes a snapshot's file exist, calling `download` only if no blob holds its content. */
  async ensure(
    commit: string,
    file: { name: string; hash: string; size: number },
    download: () => AsyncIterable<Uint8Array>,
  ): Promise<void> {
    const isWhole = async (path: string): Promise<boolean> =>
      (await orAbsent(stat(path)))?.size === file.size;
    const pointer = join(this.snapshot(commit), file.name);
    if (await isWhole(pointer)) return;
    const blob = join(this.root, "blobs", file.hash);
    if (!(await isWhole(blob))) await publish(blob, (path) => pipeline(download(), createWriteStream(path)));
    // Some file systems have no links.
    await publish(pointer, (path) =>
      symlink(relative(dirname(pointer), blob), path).catch(() => copyFile(blob, path)),
    );
  }
}

/** Writes under a private name and renames, since other processes share the cache. */
async function publish(path: string, write: (temporary: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${randomUUID()}.incomplete`;
  await mkdir(dirname(path), { recursive: true });
  try {
    await write(temporary);
    await rename(temporary, path);
  } finally {
    await rm(temporary, { force: true });
  }
}

// One repository in the cache that Python's huggingface_hub keeps:
//   blobs/<hash>    refs/<revision> (holds a commit)    snapshots/<commit>/<name> (links to a blob)

import { randomUUID } from "node:crypto";
import { copyFile, mkdir, readFile, rename, rm, stat, symlink, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { waitingFor } from "../base/profile.js";
import { orAbsent } from "./folder.js";

export const COMMIT = /^[0-9a-f]{40}$/;

interface CachedFile {
  readonly name: string;
  readonly hash: string;
  readonly size: number;
}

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
    await publish(join(this.root, "refs", revision), (path) => writeFile(path, commit));
  }

  async has(commit: string, file: CachedFile): Promise<boolean> {
    return (await isWhole(join(this.snapshot(commit), file.name), file)) || isWhole(this.blob(file), file);
  }

  /** Makes a snapshot's file exist, calling `download` only if no blob holds its content. */
  async ensure(commit: string, file: CachedFile, download: (blob: string) => Promise<void>): Promise<void> {
    const [pointer, blob] = [join(this.snapshot(commit), file.name), this.blob(file)];
    if (await isWhole(pointer, file)) return;
    if (!(await isWhole(blob, file))) await waitingFor("reading", download(blob));
    // Some file systems have no links.
    await publish(pointer, (path) =>
      symlink(relative(dirname(pointer), blob), path).catch(() => copyFile(blob, path)),
    );
  }

  private blob({ hash }: CachedFile): string {
    return join(this.root, "blobs", hash);
  }
}

async function isWhole(path: string, { size }: CachedFile): Promise<boolean> {
  return (await orAbsent(stat(path)))?.size === size;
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

import { lstat, readdir, stat } from "node:fs/promises";
import { join, posix } from "node:path";
import { cached, mapConcurrently } from "../base/collections.js";
import { ShardsmithError, systemCode } from "../base/errors.js";
import { type LocalFile, localFile } from "./files.js";

export interface Entry {
  /** Relative to the top of the folder, like every name that `Folder` takes. */
  readonly name: string;
  readonly isFolder: boolean;
  readonly size: number;
}

/** A checkpoint's folder, on disk or on the Hub. */
export abstract class Folder {
  private readonly listings = new Map<string, Promise<Entry[]>>();
  private readonly files = new Map<string, Promise<LocalFile>>();

  /**
   * `label` is what the user called it. `path` is where its files are, or arrive when they are asked for.
   * `commit` is the one that a Hub repository is pinned to.
   */
  constructor(
    readonly label: string,
    readonly path: string,
    readonly commit: string | undefined = undefined,
  ) {}

  protected abstract readEntries(folder: string): Promise<Entry[]>;

  /** The name is a listed one. */
  protected abstract open(name: string): Promise<LocalFile>;

  /** The entries of a subfolder, sorted by name. An absent one has none. */
  list(folder = ""): Promise<Entry[]> {
    return cached(this.listings, folder, async () =>
      (await this.readEntries(folder)).sort((a, b) => (a.name < b.name ? -1 : 1)),
    );
  }

  /** Names may come from inside files, so each is checked here. */
  async has(name: string): Promise<boolean> {
    if (!staysInside(name)) {
      throw new ShardsmithError("damaged-file", `${this.label} names a file outside its folder: ${name}.`);
    }
    const entries = await this.list(name.includes("/") ? posix.dirname(name) : "");
    return entries.some((entry) => entry.name === name);
  }

  async missing(names: readonly string[]): Promise<string[]> {
    const found = await mapConcurrently(names, (name) => this.has(name));
    return names.filter((_, i) => !found[i]);
  }

  file(name: string): Promise<LocalFile> {
    return cached(this.files, name, async () => {
      if (!(await this.has(name))) {
        throw new ShardsmithError("not-found", `${name} is missing from ${this.label}.`);
      }
      return this.open(name);
    });
  }

  /** The names of all files that were asked for, sorted. */
  namesUsed(): string[] {
    return [...this.files.keys()].sort();
  }

  pathsUsed(): string[] {
    return this.namesUsed().map((name) => join(this.path, name));
  }
}

export function staysInside(name: string): boolean {
  return name.split(/[/\\]/).every((part) => part !== "" && part !== ".." && !part.includes("\0"));
}

export class DiskFolder extends Folder {
  protected async readEntries(folder: string): Promise<Entry[]> {
    const names = await orAbsent(readdir(join(this.path, folder)));
    const entries = await mapConcurrently(names ?? [], async (base) => {
      const name = posix.join(folder, base);
      const path = join(this.path, name);
      // A dangling link counts as absent. One into a forbidden place fails only if it is opened.
      const stats = await orAbsent(stat(path)).catch((error) =>
        systemCode(error) === "EACCES" ? lstat(path) : Promise.reject(error),
      );
      return stats ? [{ name, isFolder: stats.isDirectory(), size: stats.size }] : [];
    });
    return entries.flat();
  }

  protected open(name: string): Promise<LocalFile> {
    return localFile(join(this.path, name), name);
  }
}

/** Turns "no such file" into undefined. */
export async function orAbsent<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (["ENOENT", "ENOTDIR", "ELOOP"].includes(systemCode(error) ?? "")) return undefined;
    throw error;
  }
}

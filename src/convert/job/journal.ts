// Writes a share's files, and records each step once its bytes are flushed, so that a later run can skip it.
//
// The first record names the share, and each other one is [a step's key, its result].
import { type FileHandle, mkdir, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { mapConcurrently, unique } from "../../base/collections.js";
import { waitingFor } from "../../base/profile.js";
import type { Patch } from "../../containers/output.js";
import type { FileRef, LocalFile } from "../../io/files.js";
import { orAbsent } from "../../io/folder.js";
import { flushFolder, naming, withFile, writeAt } from "../../io/write.js";
import { digestOf, FORMAT_VERSION, formatRecord, parseRecords, readRecord, writeRecord } from "./records.js";
import type { Sink, Step } from "./sink.js";

export const outputOf = (jobFolder: string): string => join(jobFolder, "output");

export async function areWhole(folder: string, files: readonly FileRef[]): Promise<boolean> {
  const found = await mapConcurrently(files, ({ name }) => orAbsent(stat(join(folder, name))));
  return files.every(({ size }, i) => found[i]?.size === size);
}

export class Journal implements Sink {
  /** What earlier runs wrote, and this one did not have to. */
  resumedBytes = 0;
  private results = new Map<string, unknown>();
  private size = 0;
  private files: readonly FileRef[] = [];
  /** The last step, which is flushed while the next one runs. */
  private unflushed: readonly [Step, unknown] | undefined;
  private flushing: Promise<void> = Promise.resolve();

  /** `handle` is open on the journal at `path`, and holds its lock. */
  constructor(
    private readonly path: string,
    private readonly handle: FileHandle,
  ) {}

  /** Whether a later run would be spared any work. */
  get holdsWork(): boolean {
    return this.results.size > 0;
  }

  readonly locate = ({ name }: FileRef): string => join(outputOf(dirname(this.path)), name);

  stored(file: FileRef): LocalFile {
    return { name: file.name, size: file.size, path: this.locate(file) };
  }

  /** Carries on if the records are of these files, and those are all there. Otherwise it starts them anew. */
  async begin(files: readonly FileRef[]): Promise<void> {
    this.files = files;
    const header = {
      format_version: FORMAT_VERSION,
      files: digestOf(files.map(({ name }) => name).join("\n")),
    };
    const { values, size } = parseRecords(await this.handle.readFile("utf8"));
    const [first, ...steps] = values;
    const carriesOn =
      steps.length > 0 &&
      formatRecord(first) === formatRecord(header) &&
      (await areWhole(outputOf(dirname(this.path)), files));
    this.size = carriesOn ? size : 0;
    await naming(this.path, this.handle.truncate(this.size));
    if (carriesOn) {
      this.results = new Map(steps as [string, unknown][]);
      return;
    }
    if (size > 0) await naming(this.path, this.handle.sync()); // Or a crash could bring old records back to new files.
    await this.append(header);
    for (const folder of this.folders()) await mkdir(folder, { recursive: true });
    // What no task writes is padding, and a file that is extended reads as zeros.
    await mapConcurrently(files, (file) =>
      withFile(this.locate(file), "w", (handle) => handle.truncate(file.size)),
    );
  }

  async step<T>(step: Step, work: () => Promise<T>): Promise<T> {
    if (this.results.has(step.key)) {
      if (step.files.length > 0) this.resumedBytes += step.bytes;
      return this.results.get(step.key) as T;
    }
    await waitingFor("flushing", this.flushing);
    if (this.unflushed) this.flushing = this.commit(...this.unflushed);
    this.flushing.catch(() => undefined); // It is thrown where it is awaited.
    this.unflushed = undefined;
    const result = await work();
    this.unflushed = [step, result];
    return result;
  }

  async shared<T>(name: string, work: () => Promise<T>): Promise<T> {
    const path = join(dirname(this.path), `${name}.record`);
    const known = await readRecord<T>(path);
    if (known !== undefined) return known;
    const measured = await work();
    await writeRecord(path, measured, true);
    return (await readRecord<T>(path)) ?? measured;
  }

  async finish(file: FileRef, patches: readonly Patch[]): Promise<void> {
    await waitingFor("flushing", this.flushing);
    await withFile(this.locate(file), "r+", async (handle) => {
      await mapConcurrently(patches, ({ offset, bytes }) => writeAt(handle, offset, bytes));
      await waitingFor("flushing", handle.sync());
    });
  }

  /** Once every file is finished. */
  async flushFolders(): Promise<void> {
    await waitingFor("flushing", mapConcurrently(this.folders(), flushFolder));
  }

  /** Waits for the flush that is under way. */
  settle(): Promise<void> {
    return this.flushing.catch(() => undefined);
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private async commit({ key, files }: Step, result: unknown): Promise<void> {
    await mapConcurrently(files, (file) => withFile(this.locate(file), "r+", (handle) => handle.datasync()));
    await this.append([key, result]);
    await naming(this.path, this.handle.datasync());
    this.results.set(key, result);
  }

  private async append(record: unknown): Promise<void> {
    const bytes = Buffer.from(formatRecord(record));
    await naming(this.path, writeAt(this.handle, this.size, bytes));
    this.size += bytes.length;
  }

  /** Those of the files, and all above them within the output. */
  private folders(): string[] {
    const above = (name: string): string[] => (name === "." ? [] : [dirname(name), ...above(dirname(name))]);
    return unique(this.files.flatMap(({ name }) => above(name))).map((name) =>
      this.locate({ name, size: 0 }),
    );
  }
}

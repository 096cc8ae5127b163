// A DST that is there already. Its manifest may hold nothing of where the weights came from, so the share is made again
// and compared, byte for byte, in place of being written.
import { join } from "node:path";
import { differs } from "../../addon/job.js";
import { mapConcurrently } from "../../base/collections.js";
import { ShardsmithError } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { flagOf } from "../../base/rules.js";
import type { Config } from "../../base/values.js";
import { type FileRef, type LocalFile, withBytes } from "../../io/files.js";
import { DiskFolder } from "../../io/folder.js";
import { type Destination, occupied } from "../destination.js";
import { readManifest } from "../manifest.js";
import { areWhole } from "./journal.js";
import type { Sink } from "./sink.js";

/** Throws unless the manifest is of a job with these options and files. */
export async function requireSameJob(
  place: Destination,
  options: Config,
  files: readonly FileRef[],
): Promise<void> {
  const manifest = await readManifest(new DiskFolder(place.label, place.path)).catch(() => undefined);
  if (!manifest) throw occupied(place.label);
  const changed = Object.keys({ ...options, ...manifest.options }).find(
    (key) => formatJson(options[key] ?? null) !== formatJson(manifest.options[key] ?? null),
  );
  if (changed) throw occupied(place.label, `they were written with another ${flagOf(changed)}`);
  const listed = new Set(manifest.files.map(({ name, bytes }) => `${name} ${bytes}`));
  if (listed.size !== files.length || !files.every(({ name, size }) => listed.has(`${name} ${size}`)))
    throw occupied(place.label, "they are of another source");
  if (!(await areWhole(place.path, files))) throw occupied(place.label, "some are missing or cut short");
}

/** Runs `work` with a sink that throws at the first byte that DST does not have. */
export function comparingWith<T>({ label, path }: Destination, work: (sink: Sink) => Promise<T>): Promise<T> {
  const stored = ({ name, size }: FileRef): LocalFile => ({ name, size, path: join(path, name) });
  const sink: Sink = {
    locate: (file) => ({ finished: stored(file).path }),
    stored,
    step: (_, step) => step(),
    shared: (_, measure) => measure(),
    finish: (file, patches) =>
      withBytes(stored(file), async (source) => {
        await mapConcurrently(patches, async ({ offset, bytes }) => {
          if (!(await source.read(offset, bytes.length)).equals(bytes)) throw differs(stored(file).path);
        });
      }),
  };
  return work(sink).catch((error) => {
    throw error instanceof ShardsmithError && error.code === "bad-destination"
      ? occupied(label, error.message)
      : error;
  });
}

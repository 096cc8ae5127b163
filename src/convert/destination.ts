// All or nothing: output is written beside its destination, flushed, and renamed into place.
import {
  access,
  constants,
  readdir,
  readFile,
  readlink,
  realpath,
  rename,
  rm,
  stat,
  statfs,
} from "node:fs/promises";
import { basename, dirname, isAbsolute, join, resolve, sep } from "node:path";
import { mapConcurrently } from "../base/collections.js";
import { ShardsmithError, systemCode } from "../base/errors.js";
import { formatBytes } from "../base/text.js";
import { MANIFEST_FILE } from "../formats/assets.js";
import { orAbsent } from "../io/folder.js";
import { flushFolder } from "../io/write.js";

export interface Destination {
  /** As the user wrote it. */
  readonly label: string;
  /** With links resolved. */
  readonly path: string;
  /** The nearest folder above it that exists. */
  readonly anchor: string;
  readonly overwrite: boolean;
  /** It holds some job's finished output, and is not to be replaced. */
  readonly isFinished: boolean;
}

const refusal = (message: string): ShardsmithError => new ShardsmithError("bad-destination", message);
export const isWithin = (path: string, folder: string): boolean =>
  join(path, sep).startsWith(join(folder, sep));

export function occupied(label: string, detail?: string): ShardsmithError {
  return refusal(
    `${label} already holds files${detail ? `, and ${detail}` : ""}. Choose another folder, or pass --overwrite to replace it.`,
  );
}

export async function holdsManifest(folder: string): Promise<boolean> {
  return (await orAbsent(stat(join(folder, MANIFEST_FILE)))) !== undefined;
}

/** Like realpath, for a path whose end need not exist. */
async function resolveLinks(path: string, hops = 0): Promise<string> {
  const real = await orAbsent(realpath(path));
  if (real !== undefined) return real;
  const target = hops < 40 ? await readlink(path).catch(() => undefined) : undefined;
  const parent = await resolveLinks(dirname(path));
  return target === undefined
    ? join(parent, basename(path))
    : resolveLinks(resolve(parent, target), hops + 1);
}

/** Checks, before any work is done, that the output can be put in place. */
export async function checkDestination(label: string, overwrite: boolean): Promise<Destination> {
  // `resolve` would drop `link/..`, which leads above the link's target.
  const path = await resolveLinks(
    `${isAbsolute(label) ? "" : process.cwd()}/${label}`.replace(/(?<=.)\/+$/, ""),
  );
  let anchor = dirname(path);
  while (!(await orAbsent(stat(anchor)))) anchor = dirname(anchor);
  const [existing, above] = await Promise.all([orAbsent(stat(path)), stat(anchor)]);
  const subfolder = `Write to a folder inside it, such as ${join(label, "model")}.`;

  if (!above.isDirectory()) throw refusal(`${label} cannot be created: ${anchor} is not a folder.`);
  if (existing && !existing.isDirectory())
    throw refusal(`${label} is a file. The output is a folder: choose another name.`);
  if (existing && (existing.dev !== above.dev || path === anchor || (await isMountPoint(path)))) {
    throw refusal(`${label} is a mount point, which cannot be replaced by a rename. ${subfolder}`);
  }
  await access(anchor, constants.W_OK).catch(() => {
    throw refusal(
      `${anchor} is not writable, and the output is prepared there. ${existing ? subfolder : "Choose another place."}`,
    );
  });
  const holdsFiles = existing !== undefined && (await readdir(path)).length > 0;
  const isFinished = holdsFiles && !overwrite && (await holdsManifest(path));
  if (holdsFiles && !overwrite && !isFinished) throw occupied(label);
  if (holdsFiles && overwrite && isWithin(await realpath("."), path))
    throw refusal(`${label} is or contains the current folder, so --overwrite will not replace it.`);
  return { label, path, anchor, overwrite, isFinished };
}

/** A bind mount is on its parent's device, so only the kernel's list shows it. */
async function isMountPoint(path: string): Promise<boolean> {
  const table = await readFile("/proc/self/mounts", "utf8").catch(() => "");
  const unescaped = (field = ""): string =>
    field.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  return table.split("\n").some((line) => unescaped(line.split(" ")[1]) === path);
}

/** `inputs` are all that the job reads. `sourceFolder` is absent when the source is one file. */
export async function protectInputs(
  { label, path }: Destination,
  inputs: readonly string[],
  sourceFolder?: string,
): Promise<void> {
  const places = await mapConcurrently(inputs, async (input) => {
    const absolute = resolve(input);
    // Removing a link to an input is as harmful as removing the input.
    return [await resolveLinks(absolute), join(await resolveLinks(dirname(absolute)), basename(absolute))];
  });
  if (places.flat().some((place) => isWithin(place, path))) {
    throw refusal(`${label} is or contains the source, which is never replaced. Choose another folder.`);
  }
  if (sourceFolder !== undefined && isWithin(path, await resolveLinks(sourceFolder))) {
    throw refusal(`${label} is inside the source, which is never written to. Choose a folder outside it.`);
  }
}

/** Why the output would not fit, if it would not. */
export async function spaceProblem(
  { label, anchor }: Destination,
  bytes: number,
): Promise<string | undefined> {
  const { bavail, bsize, blocks } = await statfs(anchor);
  if (blocks === 0 || bytes <= bavail * bsize) return undefined; // Some network file systems report no size.
  return `${label} needs ${formatBytes(bytes)}, but its disk has only ${formatBytes(bavail * bsize)} free. Free some space or write elsewhere.`;
}

/** `aside` is where --overwrite puts what it replaces. */
export async function moveIntoPlace(
  staging: string,
  { label, path, overwrite }: Destination,
  aside: string,
): Promise<void> {
  try {
    await rename(staging, path); // Succeeds onto nothing, and onto an empty folder.
  } catch (error) {
    if (!["ENOTEMPTY", "EEXIST"].includes(systemCode(error) ?? "")) throw error;
    if (!overwrite)
      throw refusal(`${label} was filled by something else during the conversion, and is left as it is.`);
    await rm(aside, { recursive: true, force: true });
    await rename(path, aside);
    await rename(staging, path).catch(async (failure) => {
      await rename(aside, path);
      throw failure;
    });
  }
  await flushFolder(dirname(path));
}

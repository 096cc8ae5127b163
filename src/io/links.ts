import { realpath } from "node:fs/promises";
import { join, posix, sep } from "node:path";
import { unique } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { type Folder, orAbsent } from "./folder.js";

/**
 * People link single files into a folder, and so does the Hub's cache. But through a link to a folder, the file
 * `listedIn` could name anything there. `names` are relative to the top of `folder`, and have no `..`.
 */
export async function refuseLinkedFolders(
  folder: Folder,
  listedIn: string,
  names: Iterable<string>,
): Promise<void> {
  const home = posix.dirname(listedIn);
  const real = (name: string): Promise<string | undefined> => orAbsent(realpath(join(folder.path, name)));
  for (const name of unique(unique(names).map((file) => posix.dirname(file)))) {
    const path = name === home ? undefined : await real(name);
    if (path === undefined || (path + sep).startsWith((await real(home)) + sep)) continue;
    throw new ShardsmithError(
      "damaged-file",
      `${listedIn} names files in ${name}, a link that leads out of its folder. Link the files themselves, or move them in.`,
    );
  }
}

import { realpath, stat } from "node:fs/promises";
import { basename, dirname, resolve } from "node:path";
import { ShardsmithError } from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import { DiskFolder, type Folder, orAbsent } from "./folder.js";

/** A folder, and the one file in it that the user named, if they did. */
export interface Location {
  readonly folder: Folder;
  readonly file?: string;
}

export interface Access extends Supervision {
  /** Reads a Hub repository's weights by ranges, and keeps no copy of them. */
  readonly stream?: boolean | undefined;
}

const HUB_ID = /^(\w[\w.-]*\/\w[\w.-]*)(?:@(\S+))?$/;
const HUB_PAGE = /^(?:https?:\/\/)?(?:huggingface|hf)\.co\/([\w.-]+\/[\w.-]+)/;

/** After a link, `..` leads above its target, which only the file system knows. */
const absolute = async (path: string): Promise<string> =>
  path.split("/").includes("..") ? realpath(path) : resolve(path);

function notFound(source: string): ShardsmithError {
  const [, id] = HUB_PAGE.exec(source) ?? [];
  const advice = id
    ? `If it is a model on the Hub, give its id: ${id}.`
    : "Give a folder, a file or a Hub id (org/name[@revision]).";
  return new ShardsmithError("not-found", `${source} does not exist. ${advice}`);
}

/** Resolves what a user typed: a folder, a file, or else a Hub id. */
export async function locate(source: string, access: Access, notices: string[]): Promise<Location> {
  const stats = await orAbsent(stat(source));
  if (stats?.isDirectory()) return { folder: new DiskFolder(source, await absolute(source)) };
  if (stats)
    return {
      folder: new DiskFolder(dirname(source), await absolute(dirname(source))),
      file: basename(source),
    };

  const [, repo, revision = "main"] = HUB_ID.exec(source) ?? [];
  if (repo === undefined) throw notFound(source);
  const { openHubFolder } = await import("./hub.js"); // Local jobs do not pay for loading the client.
  return { folder: await openHubFolder(repo, revision, access, notices) };
}

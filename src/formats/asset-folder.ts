// `hf/`, where a format that is not Hugging Face's keeps the assets for the way back.
import { damaged, ShardsmithError } from "../base/errors.js";
import { formatJson, parseJsonObject } from "../base/json.js";
import { isCount } from "../base/values.js";
import { type OutputFile, wholeFile } from "../containers/output.js";
import { readText } from "../io/files.js";
import type { Folder } from "../io/folder.js";
import { ASSET_FOLDER, type Assets, assetFiles, readAssets, VERSION_FILE } from "./assets.js";

/** Of the folder, and of every other file of ours beside the weights. */
const FORMAT_VERSION = 1;
const VERSION_PATH = `${ASSET_FOLDER}/${VERSION_FILE}`;

export async function layOutAssetFolder(assets: Assets, notices: string[]): Promise<OutputFile[]> {
  const version = wholeFile(VERSION_PATH, formatJson({ format_version: FORMAT_VERSION }));
  return [...(await assetFiles(assets, ASSET_FOLDER, notices)), version];
}

/** A folder that someone filled by hand has no version, and is read as the first. */
export async function readAssetFolder(folder: Folder): Promise<Assets> {
  if (await folder.has(VERSION_PATH)) {
    const { format_version: version } = parseJsonObject(
      await readText(await folder.file(VERSION_PATH)),
      VERSION_PATH,
    );
    if (!isCount(version)) throw damaged(VERSION_PATH, "has no format_version");
    if (version > FORMAT_VERSION) {
      throw new ShardsmithError(
        "unsupported",
        `${ASSET_FOLDER}/ has format version ${version}, and this shardsmith reads up to ${FORMAT_VERSION}. Upgrade it.`,
      );
    }
  }
  return readAssets(folder, ASSET_FOLDER);
}

// The manifest of an output: its files with their CRC-32, and the options that decided their bytes. It holds no time and no path.
import { damaged, ShardsmithError } from "../base/errors.js";
import { formatJson, parseJsonObject } from "../base/json.js";
import { packageVersion } from "../base/package.js";
import { type Config, isConfig, isCount, type Value } from "../base/values.js";
import { MANIFEST_FILE } from "../formats/assets.js";
import { readText } from "../io/files.js";
import { type Folder, staysInside } from "../io/folder.js";

const FORMAT_VERSION = 1;

export interface FileEntry {
  readonly name: string;
  readonly bytes: number;
  readonly crc32: number;
}

export interface Manifest {
  /** Of the shardsmith that wrote it. */
  readonly version: string;
  readonly options: Config;
  readonly files: readonly FileEntry[];
}

/** CRCs are eight hex digits, so the size of the text is known before they are. */
export function formatManifest(options: Config, files: readonly FileEntry[]): string {
  return formatJson({
    format_version: FORMAT_VERSION,
    shardsmith_version: packageVersion(),
    options,
    files: files
      .toSorted((a, b) => (a.name < b.name ? -1 : 1))
      .map(({ name, bytes, crc32 }) => ({ name, bytes, crc32: crc32.toString(16).padStart(8, "0") })),
  });
}

/** Undefined if the folder has none. */
export async function readManifest(folder: Folder): Promise<Manifest | undefined> {
  if (!(await folder.has(MANIFEST_FILE))) return undefined;
  const text = await readText(await folder.file(MANIFEST_FILE));
  const {
    format_version: format,
    shardsmith_version: version,
    options,
    files,
  } = parseJsonObject(text, MANIFEST_FILE);
  if (isCount(format) && format > FORMAT_VERSION) {
    throw new ShardsmithError(
      "unsupported",
      `${MANIFEST_FILE} has format version ${format}, and this shardsmith reads up to ${FORMAT_VERSION}. Upgrade it.`,
    );
  }
  if (format !== FORMAT_VERSION || typeof version !== "string" || !isConfig(options) || !Array.isArray(files))
    throw damaged(MANIFEST_FILE, "is not a manifest");
  return { version, options, files: files.map(parseEntry) };
}

function parseEntry(entry: Value): FileEntry {
  const { name, bytes, crc32 } = isConfig(entry) ? entry : ({} as Config);
  const isCrc = typeof crc32 === "string" && /^[0-9a-f]{8}$/i.test(crc32);
  if (typeof name !== "string" || !staysInside(name) || !isCount(bytes) || !isCrc)
    throw damaged(MANIFEST_FILE, "has a malformed entry for a file");
  return { name, bytes, crc32: Number.parseInt(crc32, 16) };
}

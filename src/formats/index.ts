import { join } from "node:path";
import { mapConcurrently } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { abridge } from "../base/text.js";
import { DiskFolder, type Folder } from "../io/folder.js";
import type { Location } from "../io/locate.js";
import { cTranslate2 } from "./ctranslate2/index.js";
import { fairseq } from "./fairseq/index.js";
import type { Checkpoint, Format, SourceFormat } from "./format.js";
import { huggingFace } from "./hf/index.js";
import type { UnknownFamily } from "./hf-config.js";
import { megatron } from "./megatron/index.js";
import { onnx } from "./onnx/index.js";
import { tensorRtLlm } from "./trtllm/index.js";

/** In the order of detection. */
const FORMATS: readonly Format[] = [megatron, tensorRtLlm, cTranslate2, fairseq, huggingFace, onnx];

export function formatNamed(name: SourceFormat): Format {
  return present(FORMATS.find((format) => format.names.includes(name)));
}

/** So many subfolders are tried for the message about a folder that is no checkpoint. */
const MOST_SUBFOLDERS = 32;

async function formatAt(location: Location): Promise<Format | undefined> {
  for (const format of FORMATS) {
    if (await format.detect(location)) return format;
  }
  return undefined;
}

export async function detectFormat(location: Location): Promise<Format> {
  const format = await formatAt(location);
  if (format) return format;
  const { folder, file } = location;
  const inside = file === undefined ? await checkpointsIn(folder) : [];
  const advice =
    inside.length > 0
      ? [`Name a folder inside it: ${abridge(inside, 5)}.`]
      : FORMATS.map(({ signs }) => `  ${signs}.`);
  throw new ShardsmithError("unknown-format", [
    `${file ?? folder.label} is not a checkpoint in a known format.`,
    ...advice,
  ]);
}

/** Such as a trainer's output, or a model's folder in the Hub's cache. */
async function checkpointsIn(folder: Folder): Promise<string[]> {
  if (!(folder instanceof DiskFolder)) return [];
  const entries = [...(await folder.list()), ...(await folder.list("snapshots"))];
  const subfolders = entries.filter(({ isFolder }) => isFolder).slice(0, MOST_SUBFOLDERS);
  const found = await mapConcurrently(subfolders, async ({ name }) => {
    const subfolder = new DiskFolder(join(folder.label, name), join(folder.path, name));
    return (await formatAt({ folder: subfolder }).catch(() => undefined)) ? [subfolder.label] : [];
  });
  return found.flat();
}

/** `base` with the adapter at `location` merged into it. */
export async function withLora(
  base: Checkpoint,
  location: Location,
  isDropped: (name: string) => boolean,
  notices: string[],
): Promise<Checkpoint> {
  const [{ LoraLedger }, { mergeLora }] = [await import("./lora.js"), await import("./lora-merge.js")];
  const read = (await megatron.detect(location))
    ? (await import("./megatron/lora.js")).readBridgeLora
    : (await import("./hf/lora.js")).readPeftLora;
  const ledger = new LoraLedger(base, isDropped);
  return mergeLora(base, await read(location, ledger, notices), notices);
}

/** Goes on from the refusal of an unknown architecture, to one that says how it stands to the nearest family. */
export async function diagnose(refusal: UnknownFamily): Promise<ShardsmithError> {
  return (await import("./hf/diagnose.js")).diagnose(refusal);
}

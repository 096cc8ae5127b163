// What the outputs that transformers is to understand have in common: a family, its config, and no ranks.
import { ShardsmithError } from "../base/errors.js";
import { formatJson } from "../base/json.js";
import type { OutputFile } from "../containers/output.js";
import { obstacles } from "../mapping/config.js";
import { huggingFaceConfig, nearestFamily, textConfig } from "../mapping/family.js";
import type { Family } from "../mapping/load.js";
import { assetFiles, assetJson, CONFIG_FILE } from "./assets.js";
import type { WriteRequest } from "./format.js";

export function requireFamily({ source, families }: WriteRequest): Family {
  if (source.family) return source.family;
  const family = nearestFamily(families, source.model.spec);
  throw new ShardsmithError(
    "bad-config",
    `No Hugging Face family can hold this model; --mapping adds one. In the nearest, ${family.name}:`,
    obstacles(family.config, source.model.spec, source.originOf),
  );
}

/** The source's assets, with a `config.json` that describes the output. */
export async function configAndAssets(
  family: Family,
  { source, mainDtype }: WriteRequest,
): Promise<OutputFile[]> {
  const stored = textConfig((await assetJson(source.assets, CONFIG_FILE)) ?? {});
  const config = huggingFaceConfig(family, source.model.spec, mainDtype, stored);
  return assetFiles(new Map([...source.assets, [CONFIG_FILE, formatJson(config)]]), "");
}

/** For a format that holds the whole model in one place. */
export function parallelFlags({ layout }: WriteRequest): string[] {
  return [
    ...(["tp", "pp", "vpp", "ep"] as const).filter((size) => layout[size] > 1).map((size) => `--${size}`),
    ...(layout.etp !== layout.tp ? ["--etp"] : []),
    ...(layout.firstStageLayers || layout.lastStageLayers
      ? ["--first-stage-layers and --last-stage-layers"]
      : []),
  ];
}

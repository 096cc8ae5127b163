// How much a file may ask of us. Each limit is far above real files, and docs/limits.md lists them all.
import { withCommas } from "./digits.js";
import { ShardsmithError } from "./errors.js";

const MiB = 2 ** 20;

export const LIMITS = {
  headerBytes: { most: 100_000_000, of: "bytes in a safetensors header" },
  zipDirectoryBytes: { most: 256 * MiB, of: "bytes in a zip directory" },
  tensors: { most: 2_000_000, of: "tensors" },
  chunks: { most: 4_000_000, of: "chunks" },
  rank: { most: 32, of: "dimensions" },
  nameLength: { most: 4096, of: "characters in a name" },

  pickleBytes: { most: 1024 * MiB, of: "bytes in a pickle" },
  pickleDepth: { most: 500, of: "levels in a pickle" },
  pickleMemo: { most: 64_000_000, of: "entries in a pickle's memo" },
  pickleItems: { most: 8_000_000, of: "items in one collection of a pickle" },
  pickleIntegerBytes: { most: 4096, of: "bytes in an integer" },
  pickleGrowth: { most: 32, of: "times its own size in repeated references" },

  textBytes: { most: 256 * MiB, of: "bytes of text" },
  jsonDepth: { most: 100, of: "levels of JSON" },
  jsonValues: { most: 20_000_000, of: "JSON values" },

  yamlBytes: { most: 2 * MiB, of: "bytes of YAML" },
  yamlDepth: { most: 100, of: "levels of YAML" },
  yamlAliases: { most: 1000, of: "YAML aliases" },
  yamlExpansion: { most: 4_000_000, of: "values and characters once its aliases are expanded" },

  layers: { most: 4096, of: "layers" },
  mtpLayers: { most: 64, of: "multi-token prediction layers" },
  experts: { most: 16_384, of: "experts in a layer" },
  heads: { most: 65_536, of: "heads in a layer" },
  modelParts: { most: 250_000, of: "experts, or K and V heads, in all layers" },
  width: { most: 2 ** 26, of: "rows or columns in a matrix" },
  ranks: { most: 65_536, of: "model-parallel ranks" },
} as const;

export type Limit = keyof typeof LIMITS;

/** Such as `more than 32 dimensions`. */
export function moreThan(limit: Limit): string {
  return `more than ${withCommas(LIMITS[limit].most)} ${LIMITS[limit].of}`;
}

/** `subject` is a file, or something in one. */
export function requireWithin(limit: Limit, count: number, subject: string): void {
  if (count <= LIMITS[limit].most) return;
  throw new ShardsmithError(
    "damaged-file",
    `${subject} has ${moreThan(limit)}, so it is probably damaged. docs/limits.md lists the limits.`,
  );
}

const [QUOTE, BACKSLASH, COMMA, OPEN_LIST, CLOSE_LIST, OPEN_MAP, CLOSE_MAP] = Buffer.from('"\\,[]{}');

/** Measures JSON before a parser builds it. Whether it is valid is for the parser to say. */
export function requireModestJson(text: string, file: string): void {
  let [depth, deepest, values, inString] = [0, 0, 0, false];
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code === QUOTE) inString = !inString;
    else if (inString) i += code === BACKSLASH ? 1 : 0;
    else if (code === COMMA) values++;
    else if (code === CLOSE_LIST || code === CLOSE_MAP) depth--;
    else if (code === OPEN_LIST || code === OPEN_MAP) {
      deepest = Math.max(deepest, ++depth);
      values++;
    }
  }
  requireWithin("jsonDepth", deepest, file);
  requireWithin("jsonValues", values, file);
}

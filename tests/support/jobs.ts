// Jobs that are long enough to be cut short.
import { createCipheriv } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { expect } from "vitest";
import { convert } from "../../src/index.js";
import { digest, editJson, readJson } from "./files.js";
import { weightsOf, writeSafetensorsFile } from "./hf.js";
import { noisyModel } from "./quantized.js";

export const MANIFEST = "shardsmith_manifest.json";

/** A Llama of 20 MB with seeded weights, which is sixteen batches. */
export function longModel() {
  const sizes = { hidden: 12, heads: 4, headDim: 5, width: 28, vocab: 101, layers: 4 };
  const wider = { 12: 256, 20: 256, 10: 128, 28: 1280, 101: 512 };
  const folder = noisyModel(sizes);
  const noise = createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16));
  const tensors = Object.entries(weightsOf(folder)).map(([name, tensor]) => {
    const shape = tensor.shape.map((size) => wider[size]);
    const data = noise.update(Buffer.alloc(4 * shape[0] * (shape[1] ?? 1)));
    for (let i = 3; i < data.length; i += 4) data[i] = (data[i] & 0x80) | 0x3c; // Sizes near 0.02.
    return [name, { dtype: "F32", shape, data }];
  });
  writeSafetensorsFile(join(folder, "model.safetensors"), Object.fromEntries(tensors));
  editJson(join(folder, "config.json"), {
    hidden_size: 256,
    head_dim: 64,
    intermediate_size: 1280,
    vocab_size: 512,
  });
  return folder;
}

/** Runs a job until this share of a phase is done, and stops it as Ctrl-C does. */
export async function interrupt(
  source: string,
  path: string,
  options: object,
  share = 0.5,
  phase = "convert",
) {
  const stop = new AbortController();
  const onProgress = (now) => now.phase === phase && now.bytesDone >= share * now.bytesTotal && stop.abort();
  const error = await convert(source, path, { ...options, signal: stop.signal, onProgress }).catch(
    (thrown) => thrown,
  );
  expect(error.code, error.message).toBe("aborted");
  return error;
}

/** The manifest lists every other file, with the CRC that zlib finds. */
export function expectTrueManifest(path: string) {
  const names = Object.keys(digest(path)).filter((name) => name !== MANIFEST);
  const files = names.map((name) => {
    const bytes = readFileSync(join(path, name));
    return { name, bytes: bytes.length, crc32: crc32(bytes).toString(16).padStart(8, "0") };
  });
  expect(readJson(path, MANIFEST).files).toEqual(files);
}

// Planting faults in tensors, and running `verify` on them.
import { join } from "node:path";
import { expect } from "vitest";
import { type ErrorCode, ShardsmithError } from "../../src/index.js";
import { fixture, scratch } from "./files.js";
import { floatsOf, type Raw, rawOf, readSafetensorsFile, type Tensors, writeSafetensorsFile } from "./hf.js";

export const FAMILIES = ["gpt2", "llama", "mistral", "mixtral", "qwen2", "qwen3", "qwen3_moe"];
export const NEWER_FAMILIES = [
  "deepseek_v3",
  "gemma3_text",
  "glm4_moe",
  "gpt_oss",
  "olmoe",
  "phi3",
  "qwen2_moe",
];
export const TRANSLATORS = ["bart", "fsmt", "m2m_100", "nllb-moe", "switch_transformers", "t5"];
export const logitsOf = (family: string) => fixture(`logits/${family}.safetensors`);

export function swap(tensors: Record<string, unknown>, a: string, b: string) {
  expect([tensors[a], tensors[b]]).not.toContain(undefined);
  [tensors[a], tensors[b]] = [tensors[b], tensors[a]];
}

/** An FP32 tensor whose element at each index is `value(all the old elements, index)`. */
export function remade(raw: Raw, value: (old: number[], index: number) => number) {
  const old = floatsOf(raw.data);
  return rawOf(
    raw.shape,
    old.map((_, index) => value(old, index)),
  );
}

/** A copy of a family's recorded logits, with changes. */
export function referenceWith(family: string, edit: (tensors: Tensors) => void) {
  const [path, tensors] = [join(scratch(), "reference.safetensors"), readSafetensorsFile(logitsOf(family))];
  edit(tensors);
  writeSafetensorsFile(path, tensors);
  return path;
}

/** Expects a rejection with this code, and returns its message. */
export async function rejected(code: ErrorCode, job: Promise<unknown>) {
  const error = await job.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ShardsmithError);
  expect(error.code, error.message).toBe(code);
  return error.message as string;
}

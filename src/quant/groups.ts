// Which tensors are quantized, and which of them share a scale.
import { type LogicalTensor, type Role, scopeOf } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { Scheme } from "./convention.js";

/**
 * Engines fuse the layers that have one input. Routers, gates of one row, norms, embeddings, the head and the projection
 * before a layer for multi-token prediction are in no group.
 */
const GROUPS = {
  "attention.q": "attention.qkv",
  "attention.k": "attention.qkv",
  "attention.v": "attention.qkv",
  "attention.q_down": "attention.qkv",
  "attention.kv_down": "attention.qkv",
  "attention.q_up": "attention.q_up",
  "attention.kv_up": "attention.kv_up",
  "attention.out": "attention.out",
  "cross.q": "cross.q",
  "cross.k": "cross.kv",
  "cross.v": "cross.kv",
  "cross.out": "cross.out",
  "mlp.gate": "mlp.in",
  "mlp.up": "mlp.in",
  "mlp.down": "mlp.down",
  "experts.gate": "experts.in",
  "experts.up": "experts.in",
  "experts.down": "experts.down",
  "shared.gate": "shared.in",
  "shared.up": "shared.in",
  "shared.down": "shared.down",
} as const satisfies Partial<Record<Role, string>>;

/** An activation whose range is measured: the input of a group, or what a layer puts into the KV cache. */
export type Site = (typeof GROUPS)[keyof typeof GROUPS] | "key" | "value";

export const siteKey = (layer: number, site: Site): string => `layers.${layer}.${site}`;

/** All of a layer's experts have one, so an expert that saw no token still has a range. */
export function inputKey({ role, isVector, layer }: LogicalTensor): string | undefined {
  const group = (GROUPS as Partial<Record<Role, Site>>)[role];
  return group && !isVector && layer !== undefined ? siteKey(layer, group) : undefined;
}

/**
 * MXFP4 is for routed experts alone. ModelOpt's schemes leave the layers for multi-token prediction in floats, as ModelOpt
 * does: no calibration runs them, so their inputs have no ranges.
 */
export function isQuantizedBy(scheme: Scheme, spec: ModelSpec, tensor: LogicalTensor): boolean {
  if (inputKey(tensor) === undefined) return false;
  if (scheme === "mxfp4") return scopeOf(tensor.role) === "expert";
  return (tensor.layer ?? 0) < spec.layers || (scheme !== "fp8" && scheme !== "nvfp4");
}

/** The embeddings and the output head, which only some formats quantize. */
export function isTable({ role, isVector }: LogicalTensor): boolean {
  return !isVector && (role === "embedding" || role === "encoder.embedding" || role === "head");
}

/** Tensors with one key share a per-tensor scale. Each expert has its own. */
export function weightKey(tensor: LogicalTensor): string {
  return `${inputKey(tensor)} ${tensor.expert}`;
}

// Which tensors are quantized, and which of them share a scale.
import type { LogicalTensor, Role } from "../model/roles.js";

/** Engines fuse the layers that have one input. Routers, norms, embeddings and the head are in no group. */
const GROUPS = {
  "attention.q": "attention.qkv",
  "attention.k": "attention.qkv",
  "attention.v": "attention.qkv",
  "attention.out": "attention.out",
  "mlp.gate": "mlp.in",
  "mlp.up": "mlp.in",
  "mlp.down": "mlp.down",
  "experts.gate": "experts.in",
  "experts.up": "experts.in",
  "experts.down": "experts.down",
} as const satisfies Partial<Record<Role, string>>;

/** An activation whose range is measured: the input of a group, or what a layer puts into the KV cache. */
export type Site = (typeof GROUPS)[keyof typeof GROUPS] | "key" | "value";

export const siteKey = (layer: number, site: Site): string => `layers.${layer}.${site}`;

/** All of a layer's experts have one, so an expert that saw no token still has a range. */
export function inputKey({ role, isVector, layer }: LogicalTensor): string | undefined {
  const group = (GROUPS as Partial<Record<Role, Site>>)[role];
  return group && !isVector && layer !== undefined ? siteKey(layer, group) : undefined;
}

/** Tensors with one key share a per-tensor scale. Each expert has its own. */
export function weightKey(tensor: LogicalTensor): string {
  return `${inputKey(tensor)} ${tensor.expert}`;
}

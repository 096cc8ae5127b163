// Every instruction set of this CPU, and the CUDA source under the CPU shim.
import { join } from "node:path";
import { loadAddon } from "../../src/addon/load.js";
import { ROOT } from "./files.js";

export const SHIM = { SHARDSMITH_ADDON: join(ROOT, "build/Release/shardsmith_shim.node") };

export const DEVICES = [
  ...loadAddon()
    .instructionSets()
    .map((name) => ({ name, device: "cpu", env: { SHARDSMITH_ISA: name } })),
  { name: "CPU shim", device: "cuda", env: SHIM },
];

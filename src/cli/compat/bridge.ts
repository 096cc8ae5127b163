// Megatron-Bridge's examples/conversion/convert_checkpoints.py, which has two commands.
import { modelNamed, RUNS_NO_CODE, STEERS, SWITCH, TORCH_TYPES, type Tool } from "./tool.js";

const COMMON: Tool["flags"] = {
  "--hf-model": { required: true },
  "--megatron-path": { required: true },
  "--torch-dtype": { choices: Object.keys(TORCH_TYPES) },
  "--device-map": STEERS,
  "--trust-remote-code": RUNS_NO_CODE,
};

export const BRIDGE_NAMES = ["bridge", "megatron-bridge", "convert_checkpoints"];

export const BRIDGE_IMPORT: Tool = {
  names: ["import"],
  title: "Megatron-Bridge's import",
  flags: COMMON,
  translate: (given) => ({
    source: modelNamed(given.get("--hf-model")),
    destination: given.get("--megatron-path"),
    options: { to: "megatron", dtype: TORCH_TYPES[given.get("--torch-dtype") ?? ""] },
  }),
};

export const BRIDGE_EXPORT: Tool = {
  names: ["export"],
  title: "Megatron-Bridge's export",
  flags: {
    ...COMMON,
    "--hf-path": { required: true },
    "--no-progress": { ...SWITCH, ...STEERS },
    "--not-strict": { ...SWITCH, idle: "every tensor is always accounted for, and --drop leaves some out" },
  },
  translate: (given) => ({
    source: given.get("--megatron-path"),
    destination: given.get("--hf-path"),
    options: {
      to: "hf",
      assets: modelNamed(given.get("--hf-model")),
      dtype: TORCH_TYPES[given.get("--torch-dtype") ?? ""],
    },
  }),
};

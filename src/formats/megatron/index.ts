import type { Format } from "../format.js";
import { chooseConvention } from "../packer.js";
import { isMegatron } from "./directory.js";

export const megatron: Format = {
  names: ["megatron", "megatron-torch"],
  signs:
    "Megatron needs latest_checkpointed_iteration.txt, a folder with metadata.json or mp_rank_*, or a NeMo model",
  hasIterations: true,
  loadedAs: { megatron: "megatron-torch" },
  normForms: "either",
  defaultEtp: ({ tp }, spec) => (spec.mlp_bias ? 1 : tp), // Megatron splits no expert that has biases.
  detect: isMegatron,
  open: async (request) => (await import("./read.js")).openMegatron(request),
  layOut: async (name, request) => {
    chooseConvention(name, {}, request); // It holds none, so this refuses any.
    return (await import("./write.js")).layOutMegatron(request, name === "megatron");
  },
};

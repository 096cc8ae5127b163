import type { Format } from "../format.js";
import { chooseConvention } from "../packer.js";
import { isMegatron } from "./directory.js";
import { openMegatron } from "./read.js";
import { layOutMegatron } from "./write.js";

export const megatron: Format = {
  names: ["megatron", "megatron-torch"],
  hasIterations: true,
  normForms: "either",
  defaultEtp: ({ tp }, spec) => (spec.mlp_bias ? 1 : tp), // Megatron splits no expert that has biases.
  detect: isMegatron,
  open: openMegatron,
  layOut: (name, request) => {
    chooseConvention(name, {}, request); // It holds none, so this refuses any.
    return layOutMegatron(request, name === "megatron");
  },
};

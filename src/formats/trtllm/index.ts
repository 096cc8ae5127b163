import type { Format } from "../format.js";
import { hasRankFiles } from "./files.js";

export const tensorRtLlm: Format = {
  names: ["trtllm"],
  signs: "TensorRT-LLM needs rank0.safetensors",
  hasIterations: false,
  // `--ep` divides the ranks of `--tp` among the experts, and adds none.
  defaultEtp: ({ tp, ep }) => tp / ep,
  takesParallelEmbedding: true,
  normForms: "plain",
  detect: hasRankFiles,
  open: async (request) => (await import("./read.js")).openTensorRtLlm(request),
  layOut: async (_name, request) => (await import("./write.js")).layOutTensorRtLlm(request),
};

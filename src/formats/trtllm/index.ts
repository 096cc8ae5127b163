import type { Format } from "../format.js";
import { hasRankFiles } from "./files.js";
import { openTensorRtLlm } from "./read.js";
import { layOutTensorRtLlm } from "./write.js";

export const tensorRtLlm: Format = {
  names: ["trtllm"],
  hasIterations: false,
  // `--ep` divides the ranks of `--tp` among the experts, and adds none.
  defaultEtp: ({ tp, ep }) => tp / ep,
  takesParallelEmbedding: true,
  normForms: "plain",
  detect: hasRankFiles,
  open: openTensorRtLlm,
  layOut: (_name, request) => layOutTensorRtLlm(request),
};

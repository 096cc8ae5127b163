import type { Format } from "../format.js";
import { hasRankFiles } from "./files.js";
import { openTensorRtLlm } from "./read.js";
import { layOutTensorRtLlm } from "./write.js";

export const tensorRtLlm: Format = {
  names: ["trtllm"],
  hasIterations: false,
  carvesExpertsOutOfTp: true,
  takesParallelEmbedding: true,
  detect: hasRankFiles,
  open: openTensorRtLlm,
  layOut: (_name, request) => layOutTensorRtLlm(request),
};

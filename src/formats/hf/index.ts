import type { Format } from "../format.js";
import { openHuggingFace } from "./read.js";
import { findWeights } from "./weight-files.js";
import { layOutHuggingFace } from "./write.js";

export const huggingFace: Format = {
  names: ["hf"],
  hasIterations: false,
  detect: async (location) => (await findWeights(location)) !== undefined,
  open: openHuggingFace,
  layOut: (_name, request) => layOutHuggingFace(request),
};

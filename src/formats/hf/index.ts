import type { Format } from "../format.js";
import { openHuggingFace } from "./read.js";
import { findWeights } from "./weight-files.js";

export const huggingFace: Format = {
  names: ["hf"],
  signs: "Hugging Face needs model.safetensors, pytorch_model.bin or shards with an index",
  hasIterations: false,
  detect: async (location) => (await findWeights(location)) !== undefined,
  open: openHuggingFace,
  layOut: async (_name, request) => (await import("./write.js")).layOutHuggingFace(request),
};

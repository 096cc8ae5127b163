import type { Format } from "../format.js";
import { holdsCheckpoint } from "./files.js";

export const fairseq: Format = {
  names: ["fairseq"],
  signs: "fairseq needs a .pt file",
  hasIterations: false,
  detect: holdsCheckpoint,
  open: async (request) => (await import("./read.js")).openFairseq(request),
};

import type { Format } from "../format.js";
import { holdsCheckpoint } from "./files.js";

export const fairseq: Format = {
  names: ["fairseq"],
  hasIterations: false,
  detect: holdsCheckpoint,
  open: async (request) => (await import("./read.js")).openFairseq(request),
};

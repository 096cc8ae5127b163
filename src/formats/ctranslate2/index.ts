import type { Format } from "../format.js";
import { holdsModel } from "./files.js";

export const cTranslate2: Format = {
  names: ["ctranslate2"],
  signs: "CTranslate2 needs model.bin",
  hasIterations: false,
  quantizesAll: true,
  normForms: "either",
  detect: holdsModel,
  open: async (request) => (await import("./read.js")).openCTranslate2(request),
  layOut: async (_name, request) => (await import("./write.js")).layOutCTranslate2(request),
};

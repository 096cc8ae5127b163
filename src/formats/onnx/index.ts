import type { Format } from "../format.js";
import { GRAPH_FILES } from "./names.js";

/** Its code is loaded on use, so that other jobs do not pay for it. */
export const onnx: Format = {
  names: ["onnx"],
  signs: "ONNX needs model.onnx or encoder_model.onnx",
  hasIterations: false,
  detect: async ({ folder, file }) =>
    file === undefined
      ? (await folder.has(GRAPH_FILES.whole)) || folder.has(GRAPH_FILES.encoder)
      : file.endsWith(".onnx"),
  requireEngine: async () => (await import("./onnxruntime.js")).loadLibrary(),
  open: async (request) => (await import("./read.js")).openOnnx(request),
  layOut: async (_name, request) => (await import("./write.js")).layOutOnnx(request),
};

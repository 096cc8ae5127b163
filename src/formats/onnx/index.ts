import type { Format } from "../format.js";
import { MODEL_FILE } from "./names.js";

/** Its code is loaded on use, so that other jobs do not pay for it. */
export const onnx: Format = {
  names: ["onnx"],
  hasIterations: false,
  detect: async ({ folder, file }) => (file === undefined ? folder.has(MODEL_FILE) : file.endsWith(".onnx")),
  requireEngine: async () => (await import("./onnxruntime.js")).loadLibrary(),
  open: async (request) => (await import("./read.js")).openOnnx(request),
  layOut: async (_name, request) => (await import("./write.js")).layOutOnnx(request),
};

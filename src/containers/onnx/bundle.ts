// Run by the build. onnx-proto's generated classes are copied beside our code, where they use our protobufjs,
// so that users do not install the old protobufjs that it depends on.
import { readFile, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { BUNDLE } from "./proto.js";

const read = (name: string): Promise<string> =>
  readFile(createRequire(import.meta.url).resolve(`onnx-proto/${name}`), "utf8");
await writeFile(
  BUNDLE,
  `/* From the package onnx-proto.\n\n${await read("LICENSE")}*/\n${await read("dist/onnx.js")}`,
);

// What follows the compiler in a build. None of this folder is in the package.
import { readFile, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { BUNDLE } from "../containers/onnx/proto.js";
import { PRECOMPILED, readBuiltIns } from "../mapping/load.js";
import { parseMapping } from "../mapping/parse.js";
import { bundleCommand, warmCommand } from "./command.js";

/** Checks the built-in mappings and saves them parsed, so that commands start sooner. */
async function precompileMappings(): Promise<void> {
  const entries = readBuiltIns().map(({ folder, name, text }) => [
    text,
    parseMapping(text, `mappings/${folder}/${name}.yaml`).document,
  ]);
  await writeFile(PRECOMPILED, JSON.stringify(entries));
}

/** Beside our code, onnx-proto's generated classes use our protobufjs, so users do not install its old one. */
async function copyOnnxClasses(): Promise<void> {
  const read = (name: string): Promise<string> =>
    readFile(createRequire(import.meta.url).resolve(`onnx-proto/${name}`), "utf8");
  await writeFile(
    BUNDLE,
    `/* From the package onnx-proto.\n\n${await read("LICENSE")}*/\n${await read("dist/onnx.js")}`,
  );
}

await copyOnnxClasses();
await precompileMappings();
await bundleCommand();
warmCommand();

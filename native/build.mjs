// Builds the addon into build/. `npm run build` and `shardsmith doctor --build` both run this file.
// With --shim it builds the addon that the tests run the CUDA kernels in.
import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { requireToolchain } from "./toolchain.mjs";

requireToolchain();

const root = fileURLToPath(new URL("..", import.meta.url));
const cmakeJs = createRequire(import.meta.url).resolve("cmake-js/bin/cmake-js");
const strict = process.env.SHARDSMITH_WERROR === "1" ? "ON" : "OFF";
const common = ["--directory", "native", "--out", "build", `--CDSHARDSMITH_WERROR=${strict}`];

function run(command, ...options) {
  const step = spawnSync(process.execPath, [cmakeJs, command, ...common, ...options], {
    cwd: root,
    encoding: "utf8",
  });
  if (step.status === 0) return;
  console.error(`${step.stdout}${step.stderr}\nThe native addon did not build.`);
  process.exit(2);
}

run("configure"); // Each time, so that an nvcc that was installed since is found.
const target = process.argv.includes("--shim") ? ["--target", "shardsmith_shim"] : [];
run("build", "--parallel", String(availableParallelism()), ...target);
// CMake leaves an addon that is up to date untouched, so this marks the time of the last build.
if (target.length === 0) writeFileSync(join(root, "build/stamp"), "");

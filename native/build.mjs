// Builds the addon into build/. `npm run build` and `shardsmith doctor --build` both run this file.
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
const options = ["--directory", "native", "--out", "build", "--parallel", String(availableParallelism())];
const build = spawnSync(process.execPath, [cmakeJs, "build", ...options, `--CDSHARDSMITH_WERROR=${strict}`], {
  cwd: root,
  encoding: "utf8",
});
if (build.status !== 0) {
  console.error(`${build.stdout}${build.stderr}\nThe native addon did not build.`);
  process.exit(2);
}
// CMake leaves an addon that is up to date untouched, so this marks the time of the last build.
writeFileSync(join(root, "build/stamp"), "");

// Installs and builds whatever is missing or out of date, for `npm start` and `npm test` in a fresh clone.
// It prints only to stderr, so that a command's stdout stays its own.
import { spawnSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { requireToolchain } from "../native/toolchain.mjs";

const root = fileURLToPath(new URL("..", import.meta.url));
const STDERR = 2;

const modified = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
const filesIn = (folder) =>
  readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name));
const isStale = (product, inputs) => inputs.some((input) => modified(input) > modified(product));

function npm(purpose, ...args) {
  console.error(`${purpose}...`);
  const command = process.env.npm_execpath ? [process.execPath, process.env.npm_execpath] : ["npm"];
  const { status } = spawnSync(command[0], [...command.slice(1), ...args], {
    cwd: root,
    stdio: ["ignore", STDERR, STDERR],
  });
  if (status !== 0) process.exit(2);
}

const needsAddon = isStale("build/stamp", filesIn("native"));
if (needsAddon) requireToolchain();
if (
  isStale("node_modules/.package-lock.json", ["package-lock.json"]) ||
  !modified("node_modules/typescript")
) {
  npm("Installing dependencies", "ci", "--include=dev", "--no-audit", "--no-fund");
}
if (needsAddon) npm("Building the native addon", "run", "--silent", "build:native");
if (isStale("dist/cli/other.code", ["tsconfig.json", ...filesIn("src"), ...filesIn("mappings")])) {
  npm("Compiling TypeScript", "run", "--silent", "build:ts");
}

// Imports nothing from node_modules, so it can run before they are installed.
import { spawnSync } from "node:child_process";

const runs = (command) => spawnSync(command, ["--version"], { stdio: "ignore" }).status === 0;

function missingTools() {
  const [major, minor] = process.versions.node.split(".").map(Number);
  const compilers = process.env.CXX ? [process.env.CXX.split(" ")[0]] : ["c++", "g++", "clang++"];
  return [
    major * 100 + minor < 2017 && `Node 20.17 or later (this is ${process.versions.node})`,
    !compilers.some(runs) &&
      `a C++ compiler (looked for ${compilers.join(", ")}; on Debian: apt install g++)`,
    !runs("cmake") && "CMake (on Debian: apt install cmake)",
    !["make", "ninja"].some(runs) && "make or ninja, for CMake to drive (on Debian: apt install make)",
  ].filter(Boolean);
}

/** Ends the process, naming each tool that the build needs and cannot find. */
export function requireToolchain() {
  const missing = missingTools();
  if (missing.length === 0) return;
  console.error(`shardsmith cannot be built. Missing:\n${missing.map((tool) => `  - ${tool}`).join("\n")}`);
  process.exit(2);
}

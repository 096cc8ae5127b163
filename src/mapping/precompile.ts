// Run by the build. It checks the built-in mappings and saves them parsed, so that commands start sooner.
import { writeFile } from "node:fs/promises";
import { PRECOMPILED, readBuiltIns } from "./load.js";
import { parseMapping } from "./parse.js";

const files = await readBuiltIns();
const entries = files.map(({ folder, name, text }) => [
  text,
  parseMapping(text, `mappings/${folder}/${name}.yaml`).document,
]);
await writeFile(PRECOMPILED, JSON.stringify(entries));

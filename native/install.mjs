// npm runs this when the package is installed. A clone is built by `npm run build` instead, so that an install from a
// git URL, which prepares a clone first, does not compile the addon twice.
import { existsSync } from "node:fs";

if (!existsSync(new URL("../src", import.meta.url))) await import("./build.mjs");

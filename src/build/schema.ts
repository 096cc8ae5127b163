// Run by `npm run schema`, after a change to the syntax or the spec.
import { writeFile } from "node:fs/promises";
import { packagePath } from "../base/package.js";
import { editorSchema } from "../mapping/schema.js";

await writeFile(packagePath("mappings/schema.json"), JSON.stringify(editorSchema()));

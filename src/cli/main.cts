#!/usr/bin/env node
// Runs process.ts as src/build/command.ts bundles it. V8 passes over saved code that another version of it made.
import fs = require("node:fs");
import vm = require("node:vm");

// Loading code takes time too, so the commands that are over soonest each have only their own.
const command = ["--help", "inspect"].find((name) => name === process.argv[2]) ?? "other";
const [bundle, code] = [`${__dirname}/bundle.js`, `${__dirname}/${command.replace("--", "")}.code`];
const script = new vm.Script(
  `(function (require, __filename, exports) {${fs.readFileSync(bundle, "latin1")}\n})`,
  {
    filename: bundle,
    cachedData: fs.existsSync(code) ? fs.readFileSync(code) : undefined,
  },
);
if (process.env.SHARDSMITH_SAVE_CODE)
  process.on("exit", () => fs.writeFileSync(code, script.createCachedData()));
script.runInThisContext()(require, bundle, {});

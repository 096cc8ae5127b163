#!/usr/bin/env node
import { runAsProcess } from "./program.js";

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on("error", () => undefined);
process.stderr.on("error", () => undefined);
process.exitCode = await runAsProcess(process.argv.slice(2));

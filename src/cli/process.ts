// The command as a process of its own.
import { runAsProcess } from "./program.js";

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on("error", () => undefined);
process.stderr.on("error", () => undefined);
void runAsProcess(process.argv.slice(2)).then((status) => {
  process.exitCode = status;
});

// Preloaded into a measured process. On exit it writes its peak resident memory, in KiB, to descriptor 3.
// getrusage would not do: its peak starts at that of the parent.
const { readFileSync, writeSync } = require("node:fs");

process.on("exit", () => writeSync(3, /VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1]));

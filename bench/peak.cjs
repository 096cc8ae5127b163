// Preloaded into a measured process. On exit it writes its peak resident memory, in KiB, and its processor time, in
// seconds, to descriptor 3. getrusage would not do for the peak, which starts at that of the parent.
const { readFileSync, writeSync } = require("node:fs");

process.on("exit", () => {
  const [, peak] = /VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"));
  const { user, system } = process.cpuUsage();
  writeSync(3, `${peak} ${(user + system) / 1e6}`);
});

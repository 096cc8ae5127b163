// A signal ends the command within a second, whatever it is doing.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { ROOT } from "./support/files.js";

const SIGNALS = join(ROOT, "dist/addon/watchdog.js");

test.each(["SIGINT", "SIGTERM"])("%s ends a process whose JavaScript never yields", async (signal) => {
  const program = `
    import { writeSync } from "node:fs";
    import { watchSignals } from ${JSON.stringify(SIGNALS)};
    watchSignals({ status: 2, stdout: "last words", stderr: "" }, true);
    writeSync(2, "armed");
    for (;;);`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", program]);
  onTestFinished(() => void child.kill("SIGKILL"));
  let said = "";
  child.stdout.on("data", (text) => (said += text));
  await once(child.stderr, "data");
  child.kill(signal);
  expect([await once(child, "close"), said]).toEqual([[2, null], "last words"]);
});

test("a process that answers the signal itself says no last words", () => {
  const program = `
    import { watchSignals } from ${JSON.stringify(SIGNALS)};
    const { signal, silence } = watchSignals({ status: 2, stdout: "last words", stderr: "" }, true);
    signal.addEventListener("abort", () => (silence(), console.log("answered")));
    setInterval(() => {}, 1000);
    process.kill(process.pid, "SIGINT");`;
  const { status, stdout } = spawnSync(process.execPath, ["--input-type=module", "-e", program], {
    timeout: 20_000,
    killSignal: "SIGKILL",
  });
  expect([status, String(stdout)]).toEqual([2, "answered\n"]);
});

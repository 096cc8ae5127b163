// A signal asks the job to stop. If the process is still there a moment later, it is ended where it stands, which
// the journal makes safe. JavaScript hears of no signal while it computes, so that second step is native.
import { constants } from "node:os";
import { loadAddon } from "./load.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
/** The rest of a second is for the kernel, which has memory to take back and writes to finish. */
const GRACE_MS = 500;

/** What the process leaves behind if it has to be ended. */
export interface LastWords {
  readonly status: number;
  readonly stdout: string;
  readonly stderr: string;
}

export interface Watch {
  readonly signal: AbortSignal;
  /** To be called before a result or an error is printed, which then takes the place of the last words. */
  silence(): void;
}

/** For good, and so only for a process of our own. */
export function watchSignals(words: LastWords, mayLoadAddon: boolean): Watch {
  const stop = new AbortController();
  for (const name of SIGNALS) process.on(name, () => stop.abort());
  const silence = (mayLoadAddon && nativeWatchdog(words)) || plainWatchdog(stop.signal, words);
  return { signal: stop.signal, silence };
}

function nativeWatchdog({ status, stdout, stderr }: LastWords): Watch["silence"] | undefined {
  const numbers = SIGNALS.map((name) => constants.signals[name]);
  try {
    return loadAddon().armWatchdog(numbers, GRACE_MS, status, stdout, stderr);
  } catch {
    return undefined; // A command that needs the addon says that it is missing.
  }
}

/** It has to wait for whatever JavaScript is computing. */
function plainWatchdog(signal: AbortSignal, { status, stdout, stderr }: LastWords): Watch["silence"] {
  let silent = false;
  const end = (): void => {
    if (!silent) {
      process.stderr.write(stderr);
      process.stdout.write(stdout);
    }
    process.exit(status);
  };
  signal.addEventListener("abort", () => setTimeout(end, GRACE_MS).unref());
  return () => {
    silent = true;
  };
}

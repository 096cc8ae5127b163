// Runs a command line: progress while it works, then its result or its error, and the exit status.

import { type Watch, watchSignals } from "../addon/watchdog.js";
import { asShardsmithError, ShardsmithError } from "../base/errors.js";
import { printable, printableJson, printableProse } from "../base/printable.js";
import { shellWords } from "../base/text.js";
import type { Outcome } from "./commands.js";
import { type Invocation, parse } from "./parse.js";
import { ProgressDisplay } from "./progress.js";
import { describeProfile } from "./reports.js";
import { ERASE_LINE, errorLine, isTerminal, noticeLine } from "./terminal.js";

const [SUCCESS, DIFFERENT, NOT_DONE] = [0, 1, 2];

async function perform(
  { definition, operands, options: { json, ...options } }: Invocation,
  watch: Watch | undefined,
): Promise<Outcome & { streamed: boolean }> {
  const display = new ProgressDisplay(process.stderr);
  let streamed = false;
  const stream = (text: string): void => {
    display.clear();
    process.stdout.write(printableProse(text));
    streamed = true;
  };
  try {
    const outcome = await definition.run(operands, options, {
      supervision: { signal: watch?.signal, onProgress: (progress) => display.update(progress) },
      stream: json ? undefined : stream,
    });
    return { ...outcome, streamed };
  } finally {
    display.clear();
  }
}

const jsonText = (document: object): string => `${printableJson(document)}\n`;

function jsonFailure({ code, message, problems, diagnosis }: ShardsmithError): string {
  return jsonText({ ok: false, error: { code, message, problems, diagnosis } });
}

/** As `run`, in a process that is the command's own, and that a signal is to end. */
export function runAsProcess(argv: readonly string[]): Promise<number> {
  const error = new ShardsmithError("aborted", "Interrupted before the command could finish.");
  const words = {
    status: NOT_DONE,
    stdout: argv.includes("--json") ? jsonFailure(error) : "",
    stderr: (isTerminal(process.stderr) ? ERASE_LINE : "") + errorLine(error.message),
  };
  // An addon that is about to be built anew must not be loaded before.
  return run(argv, watchSignals(words, !argv.includes("--build")));
}

const textOf = (lines: readonly string[]): string => `${lines.map(printable).join("\n")}\n`;

/** Returns the exit status. */
export async function run(argv: readonly string[], watch?: Watch): Promise<number> {
  let json = argv.includes("--json");
  try {
    const native =
      argv[0] === "compat" ? await (await import("./compat/index.js")).translate(argv.slice(1)) : undefined;
    if (typeof native === "string") {
      process.stdout.write(native);
      return SUCCESS;
    }
    const command = native && ["shardsmith", ...native.words];
    if (command && !json) process.stdout.write(textOf([shellWords(command)]));
    const invocation = await parse(native?.words ?? argv);
    if (!invocation) return SUCCESS;
    json = invocation.options.json === true;

    const { result, lines, streamed } = await perform(invocation, watch);
    watch?.silence();
    if (streamed) process.stdout.write("\n");
    const notices = [...(native?.notices ?? []), ...(result.notices ?? [])];
    for (const notice of notices) process.stderr.write(noticeLine(notice));
    if (json) process.stdout.write(jsonText(command ? { ...result, notices, command } : result));
    else if (!streamed) process.stdout.write(textOf(lines));
    if (result.profile && !json) process.stderr.write(textOf(describeProfile(result.profile)));
    return result.ok ? SUCCESS : DIFFERENT;
  } catch (thrown) {
    const error = asShardsmithError(thrown);
    watch?.silence();
    process.stderr.write(errorLine(error.message));
    if (process.env.SHARDSMITH_DEBUG) console.error(error.cause ?? thrown);
    if (json) process.stdout.write(jsonFailure(error));
    return NOT_DONE;
  }
}

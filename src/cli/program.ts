// The commands. Each loads what it needs only when it runs, so that `--help` answers at once.
import { Command, CommanderError, Option } from "commander";
import { asShardsmithError, ShardsmithError } from "../base/errors.js";
import { packageVersion } from "../base/package.js";
import { printable, printableJson, printableProse } from "../base/printable.js";
import type { Supervision } from "../base/progress.js";
import type { ConvertOptions, GenerateOptions, InspectOptions, VerifyOptions } from "../index.js";
import { convertFlags, generateFlags, jsonFlag, mappingFlag, sourceFlags, verifyFlags } from "./flags.js";
import { ProgressDisplay } from "./progress.js";
import { describeConversion, describeFamilies, describeInspection, describeVerification } from "./reports.js";
import { type Watch, watchSignals } from "./signals.js";
import { ERASE_LINE, errorLine, isTerminal, noticeLine } from "./terminal.js";

/** What a command found: the JSON document, and the same for people. */
export interface Outcome {
  readonly result: { readonly ok: boolean; readonly notices?: readonly string[] };
  readonly lines: readonly string[];
}

/** `stream` prints a part of the result at once. */
type Job = (supervision: Supervision, stream: (text: string) => void) => Promise<Outcome>;
type Flags<Options> = Options & { json?: boolean };

const [SUCCESS, DIFFERENT, NOT_DONE] = [0, 1, 2];

function define(choose: (job: Job) => void): Command {
  const program = new Command("shardsmith")
    .description("Converts, reshards and verifies model checkpoints, at disk speed and in fixed memory.")
    .version(packageVersion())
    .configureOutput({ outputError: () => undefined })
    .exitOverride();
  const command = (signature: string, description: string, options: Option[]): Command =>
    options.reduce(
      (made, option) => made.addOption(option),
      program.command(signature).description(description),
    );

  command(
    "convert <SRC> <DST>",
    "convert or reshard SRC (a folder, a file or a Hub id) into the folder DST",
    convertFlags(),
  ).action((source: string, destination: string, { json, ...options }: Flags<ConvertOptions>) =>
    choose(async (supervision) => {
      const { convert } = await import("../verify/convert.js");
      const result = await convert(source, destination, {
        ...options,
        ...supervision,
        onEngineOutput: (text) => process.stderr.write(text),
      });
      return { result, lines: describeConversion(result, process.uptime()) };
    }),
  );
  command(
    "verify <A> [B]",
    "check that A is intact, or compare it with B or with recorded logits by running it",
    verifyFlags(),
  ).action((a: string, b: string | undefined, { json, ...options }: Flags<VerifyOptions>) =>
    choose(async (supervision) => {
      const result = await (await import("../verify/verify.js")).verify(a, b, { ...options, ...supervision });
      return { result, lines: describeVerification(result) };
    }),
  );
  command(
    "generate <SRC>",
    "continue or translate texts with a checkpoint of any format",
    generateFlags(),
  ).action((source: string, { json, ...options }: Flags<GenerateOptions>) =>
    choose(async (supervision, stream) => {
      const { generate } = await import("../verify/generate.js");
      let unprinted = options.prompt; // Held back until there is more, so that a refusal prints no result.
      const onText = (text: string, isContinuation: boolean): void => {
        stream(isContinuation ? unprinted + text : text);
        unprinted = "";
      };
      const result = await generate(source, {
        ...options,
        ...supervision,
        onText: json ? undefined : onText,
      });
      return { result, lines: [] };
    }),
  );

  command("inspect <SRC>", "show a checkpoint's format, family, layout and sizes", [
    new Option("--tensors", "list the stored tensors too"),
    jsonFlag(),
    ...sourceFlags(),
  ]).action((source: string, { json, ...options }: Flags<InspectOptions>) =>
    choose(async (supervision) => {
      const { inspect } = await import("../convert/inspect.js");
      const result = await inspect(source, { ...options, ...supervision });
      return { result, lines: describeInspection(result) };
    }),
  );
  command("families", "list the model families", [mappingFlag(), jsonFlag()]).action(
    ({ mapping }: InspectOptions) =>
      choose(async () => {
        const families = await (await import("../convert/inspect.js")).families({ mapping });
        const result = { ok: true, families };
        return { result, lines: describeFamilies(families) };
      }),
  );
  command("doctor", "check the installation", [
    new Option("--build", "build the native addon first"),
    jsonFlag(),
  ]).action(({ build }: { build?: boolean }) =>
    choose(async () => (await import("./doctor.js")).doctor(build === true)),
  );
  return program;
}

/** Undefined when the arguments only asked for help or the version, which is printed by then. */
function parse(argv: readonly string[]): Job | undefined {
  let job: Job | undefined;
  try {
    define((chosen) => (job = chosen)).parse(argv, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return undefined;
    const cause =
      error.code === "commander.help"
        ? "Name a command."
        : [...error.message.replace(/^error: /, "").split("\n"), "See --help."];
    throw new ShardsmithError("bad-option", cause);
  }
  return job;
}

async function supervise(job: Job, watch: Watch | undefined): Promise<Outcome & { streamed: boolean }> {
  const display = new ProgressDisplay(process.stderr);
  let streamed = false;
  const stream = (text: string): void => {
    display.clear();
    process.stdout.write(printableProse(text));
    streamed = true;
  };
  try {
    const outcome = await job(
      { signal: watch?.signal, onProgress: (progress) => display.update(progress) },
      stream,
    );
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

/** Returns the exit status. */
export async function run(argv: readonly string[], watch?: Watch): Promise<number> {
  const json = argv.includes("--json");
  try {
    const job = parse(argv);
    if (!job) return SUCCESS;
    const { result, lines, streamed } = await supervise(job, watch);
    watch?.silence();
    if (streamed) process.stdout.write("\n");
    for (const notice of result.notices ?? []) process.stderr.write(noticeLine(notice));
    if (json) process.stdout.write(jsonText(result));
    else if (!streamed) process.stdout.write(`${lines.map(printable).join("\n")}\n`);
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

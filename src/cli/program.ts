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
import { printError, printNotice } from "./terminal.js";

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
  command("generate <SRC>", "continue a prompt with a checkpoint of any format", generateFlags()).action(
    (source: string, { json, ...options }: Flags<GenerateOptions>) =>
      choose(async (supervision, stream) => {
        const { generate } = await import("../verify/generate.js");
        let unprinted = options.prompt; // Held back until there is more, so that a refusal prints no result.
        const onText = (text: string): void => {
          stream(unprinted + text);
          unprinted = "";
        };
        const result = await generate(source, {
          ...options,
          ...supervision,
          onText: json ? undefined : onText,
        });
        return { result, lines: options.prompt.split("\n") };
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

/** The first signal stops the job and lets it clean up. A second one ends the process at once. */
async function supervise(job: Job): Promise<Outcome & { streamed: boolean }> {
  const stop = new AbortController();
  const [signals, abort] = [["SIGINT", "SIGTERM"], (): void => stop.abort()];
  for (const signal of signals) process.once(signal, abort);
  const display = new ProgressDisplay(process.stderr);
  let streamed = false;
  const stream = (text: string): void => {
    display.clear();
    process.stdout.write(printableProse(text));
    streamed = true;
  };
  try {
    const outcome = await job(
      { signal: stop.signal, onProgress: (progress) => display.update(progress) },
      stream,
    );
    return { ...outcome, streamed };
  } finally {
    for (const signal of signals) process.off(signal, abort);
    display.clear();
  }
}

/** Returns the exit status. */
export async function run(argv: readonly string[]): Promise<number> {
  const json = argv.includes("--json");
  const printJson = (document: object): boolean => process.stdout.write(`${printableJson(document)}\n`);
  try {
    const job = parse(argv);
    if (!job) return SUCCESS;
    const { result, lines, streamed } = await supervise(job);
    if (streamed) process.stdout.write("\n");
    for (const notice of result.notices ?? []) printNotice(notice);
    if (json) printJson(result);
    else if (!streamed) process.stdout.write(`${lines.map(printable).join("\n")}\n`);
    return result.ok ? SUCCESS : DIFFERENT;
  } catch (thrown) {
    const { code, message, problems, diagnosis, cause } = asShardsmithError(thrown);
    printError(message);
    if (process.env.SHARDSMITH_DEBUG) console.error(cause ?? thrown);
    if (json) printJson({ ok: false, error: { code, message, problems, diagnosis } });
    return NOT_DONE;
  }
}

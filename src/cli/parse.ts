// From the words of a command line to a command and its options.
import { Command, CommanderError } from "commander";
import { ShardsmithError } from "../base/errors.js";
import { packageVersion } from "../base/package.js";
import { isConfig } from "../base/values.js";
import { COMMANDS, type Definition } from "./commands.js";

export interface Invocation {
  readonly definition: Definition;
  readonly operands: readonly string[];
  readonly options: Readonly<Record<string, unknown>>;
}

const EXAMPLES = `
Examples:
  shardsmith convert my-model out --to megatron --tp 2 --pp 2 --verify
  shardsmith verify my-model out --report report.html
  shardsmith convert --help`;

function define(choose: (definition: Definition, command: Command) => void): Command {
  const program = new Command("shardsmith")
    .description("Converts, reshards and verifies model checkpoints, at disk speed and in fixed memory.")
    .version(packageVersion())
    .addHelpText("after", EXAMPLES)
    .configureOutput({ outputError: () => undefined })
    .exitOverride();
  for (const definition of COMMANDS) {
    const command = program.command(definition.signature).description(definition.description);
    for (const flag of definition.flags()) command.addOption(flag);
    command.action(() => choose(definition, command));
  }
  // Only for the help. Its words are another tool's, and are taken before this parser sees them.
  program.command("compat <TOOL> [flags...]").description("run the command line of another converter");
  return program;
}

/** Undefined when the words only asked for help or the version, which is printed by then. */
export async function parse(argv: readonly string[]): Promise<Invocation | undefined> {
  const chosen: [Definition, Command][] = [];
  try {
    define((...found) => chosen.push(found)).parse(argv, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return undefined;
    throw new ShardsmithError("bad-option", explain(error, argv));
  }
  return chosen[0] && invocationOf(...chosen[0]);
}

function explain({ code, message }: CommanderError, [name]: readonly string[]): string[] {
  if (code === "commander.help") return ["Name a command."];
  const signature = COMMANDS.map((one) => one.signature).find((one) => one.split(" ")[0] === name);
  const advice = signature
    ? `Usage: shardsmith ${signature} [options]. See shardsmith ${name} --help.`
    : "See shardsmith --help.";
  return [...message.replace(/^error: /, "").split("\n"), advice];
}

async function invocationOf(definition: Definition, command: Command): Promise<Invocation> {
  const typed = Object.entries(command.opts()).filter(([key]) => command.getOptionValueSource(key) === "cli");
  const { config, ...given } = Object.fromEntries(typed);
  if (config === undefined) return { definition, operands: command.args, options: given };
  const flags = command.options.filter((flag) => flag.name() !== "config");
  const filed = await (await import("./job-file.js")).readJobFile(
    config,
    flags,
    (await definition.rules?.()) ?? {},
  );
  const set = isConfig(filed.set) && { set: { ...filed.set, ...given.set } };
  return { definition, operands: command.args, options: { ...filed, ...given, ...set } };
}

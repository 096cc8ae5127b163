// `compat TOOL ...`: another converter's command line, as one of ours.
import { basename } from "node:path";
import { ShardsmithError } from "../../base/errors.js";
import { suggestion } from "../../base/text.js";
import { BRIDGE_EXPORT, BRIDGE_IMPORT, BRIDGE_NAMES } from "./bridge.js";
import { CTRANSLATE2 } from "./ctranslate2.js";
import { GAUDI, MEGATRON } from "./megatron.js";
import { type Native, readFlags, SWITCH, type Tool } from "./tool.js";
import { TRTLLM } from "./trtllm.js";

export const TOOLS: readonly Tool[] = [MEGATRON, GAUDI, BRIDGE_IMPORT, BRIDGE_EXPORT, TRTLLM, CTRANSLATE2];

/** Flags of `convert` that may stand among the old ones. */
const OURS: Tool["flags"] = {
  ...{
    "--verify": SWITCH,
    "--dry-run": SWITCH,
    "--overwrite": SWITCH,
    "--profile": SWITCH,
    "--json": SWITCH,
  },
  ...{ "--report": {}, "--threads": {}, "--assets": {} },
};

const labelOf = (tool: Tool): string =>
  `${tool === BRIDGE_IMPORT || tool === BRIDGE_EXPORT ? "bridge " : ""}${tool.names[0]}`;
const listed = (): string[] => TOOLS.map((tool) => `${labelOf(tool).padEnd(28)}${tool.title}`);
const nameOf = (word: string | undefined): string =>
  basename(word ?? "")
    .replace(/\.py$/, "")
    .toLowerCase();

/** The words of the native command, or the text of the help if that was asked for. */
export async function translate(
  argv: readonly string[],
): Promise<{ words: string[]; notices: readonly string[] } | string> {
  // A script may be named as it was run: with its interpreter, and for Bridge before its command.
  const start = argv.findIndex(
    (word) => !/^python[\d.]*$/.test(nameOf(word)) && !BRIDGE_NAMES.includes(nameOf(word)),
  );
  const [name, ...words] = start < 0 ? [] : argv.slice(start);
  const tool = TOOLS.find(({ names }) => names.includes(nameOf(name)));
  if (argv.includes("--help") || argv.includes("-h")) return helpFor(tool);
  if (!tool) {
    const cause =
      name === undefined || name.startsWith("-")
        ? "compat needs a tool."
        : `${name} is not a known tool.${suggestion(name, TOOLS.map(labelOf))}`;
    throw new ShardsmithError("bad-option", `${cause} These are:`, listed());
  }
  const given = readFlags(tool, { ...OURS, ...tool.flags }, words);
  const { source = "", destination = "", options } = await tool.translate(given);
  const ours = Object.keys(OURS)
    .filter((flag) => given.has(flag))
    .map((flag) => [flag.slice(2), given.get(flag) ?? true]);
  return {
    words: [
      "convert",
      ...[source, destination].map(asOperand),
      ...flagsOf({ ...options, ...Object.fromEntries(ours) }),
    ],
    notices: given.notices,
  };
}

const asOperand = (path: string): string => (path.startsWith("-") ? `./${path}` : path);

function flagsOf(options: Native["options"]): string[] {
  return Object.entries(options).flatMap(([name, value]) =>
    value === true
      ? [`--${name}`]
      : value === false || value === undefined
        ? []
        : [value].flat().flatMap((item) => [`--${name}`, String(item)]),
  );
}

function helpFor(tool: Tool | undefined): string {
  const describe = ([name, { idle, lacking, choices }]: [string, Tool["flags"][string]]): string =>
    `${name.padEnd(36)}${idle ? `no effect: ${idle}` : choices ? choices.join(", ") : lacking ? `refused: ${lacking}` : ""}`.trimEnd();
  return [
    `Usage: shardsmith compat ${tool ? labelOf(tool) : "<TOOL>"} [its flags]`,
    "",
    `Prints the native command for a command line of ${tool?.title ?? "another converter"}, and runs it.`,
    "",
    tool ? "Its flags:" : "Tools:",
    ...(tool ? Object.entries(tool.flags).map(describe) : listed()).map((line) => `  ${line}`),
    "",
    `These flags of convert may be added: ${Object.keys(OURS).join(" ")}`,
    "",
  ].join("\n");
}

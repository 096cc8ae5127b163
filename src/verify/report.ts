// `--report`: the verdict as JUnit XML for a CI server, or as Markdown for people.
import { access, constants, mkdir, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { asShardsmithError, messageOf, ShardsmithError } from "../base/errors.js";
import { printable } from "../base/printable.js";
import { orAbsent } from "../io/folder.js";
import { type Check, checksOf, layerTable, verdictOf } from "./checks.js";
import { describeFigures, formatShare } from "./figures.js";
import { layerLabel, layerName } from "./places.js";
import type { LoneVerification } from "./result.js";

/** A job that fails is reported too, so that an earlier report cannot be taken for its verdict. */
export async function reporting<Result extends LoneVerification | undefined>(
  path: string | undefined,
  job: () => Promise<Result>,
): Promise<Result> {
  if (path === undefined) return job();
  await checkReportPath(path);
  const style = /\.xml$/i.test(path) ? JUNIT : MARKDOWN;
  const result = await job().catch(async (error) => {
    await writeFile(path, style.error(asShardsmithError(error).message));
    throw error;
  });
  if (result) await writeFile(path, style.result(result));
  return result;
}

async function checkReportPath(path: string): Promise<void> {
  try {
    await mkdir(dirname(path), { recursive: true });
    const existing = await orAbsent(stat(path));
    if (existing?.isDirectory()) throw new Error("it is a folder");
    await access(existing ? path : dirname(path), constants.W_OK);
  } catch (error) {
    throw new ShardsmithError("bad-destination", `--report ${path} cannot be written: ${messageOf(error)}.`);
  }
}

interface Style {
  result(result: LoneVerification): string;
  error(message: string): string;
}

const titleOf = ({ a, b, reference }: LoneVerification): string =>
  [a.path, [b?.path, reference?.path].filter(Boolean).join(" and ")].filter(Boolean).join(" against ");

/** XML cannot hold most control characters, not even as references. */
function xml(text: string): string {
  return printable(text)
    .replace(/[\ufffe\uffff]/g, "\ufffd")
    .replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

const ELEMENTS = {
  passed: undefined,
  reported: undefined,
  failed: "failure",
  skipped: "skipped",
  error: "error",
};
type TestCase = Omit<Check, "status"> & { readonly status: keyof typeof ELEMENTS };

function junit(title: string, cases: readonly TestCase[]): string {
  const count = (status: TestCase["status"]): number => cases.filter((one) => one.status === status).length;
  const counts = `tests="${cases.length}" failures="${count("failed")}" errors="${count("error")}" skipped="${count("skipped")}"`;
  const lines = cases.map(({ name, status, summary, details }) => {
    const [element, text] = [ELEMENTS[status], [summary, ...details].map(xml).join("\n")];
    const body = element
      ? `<${element} message="${xml(summary)}">${text}</${element}>`
      : `<system-out>${text}</system-out>`;
    return `    <testcase classname="shardsmith.verify" name="${xml(name)}">${body}</testcase>`;
  });
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<testsuites ${counts}>`,
    `  <testsuite name="${xml(title)}" ${counts}>`,
    ...lines,
    "  </testsuite>",
    "</testsuites>",
    "",
  ].join("\n");
}

const JUNIT: Style = {
  result(result) {
    const checks = checksOf(result).map((check) =>
      check.name === result.firstDivergence?.check
        ? { ...check, details: [verdictOf(result), ...check.details] }
        : check,
    );
    const layers = (result.execution?.layers ?? []).map(
      (layer): TestCase => ({
        name: layerName(layer),
        status: layer.ok ? "passed" : "failed",
        summary: `${layer.op}: ${describeFigures(layer)}`,
        details: [],
      }),
    );
    return junit(titleOf(result), [...checks, ...layers]);
  },
  error(message) {
    const [summary = "", ...details] = message.split("\n");
    return junit("verify", [{ name: "verify", status: "error", summary, details }]);
  },
};

/** Names come from files, and stay text. An underscore within a word is text already. */
const markdown = (text: string): string =>
  printable(text).replace(/[\\`*[\]<>|&#~]|(?<![a-z\d])_|_(?![a-z\d])/gi, "\\$&");

function markdownTable([header = [], ...rows]: readonly (readonly string[])[]): string {
  const line = (cells: readonly string[]): string => `| ${cells.map(markdown).join(" | ")} |`;
  return [line(header), line(header.map(() => "---")), ...rows.map(line)].join("\n");
}

const MARKDOWN: Style = {
  result(result) {
    const { execution, experts } = result;
    const blocks = [
      `# ${markdown(titleOf(result))}`,
      `**${markdown(verdictOf(result))}**`,
      ...checksOf(result).flatMap(({ name, status, summary, details }) => [
        `## ${name}: ${status}`,
        markdown(summary),
        details.map((detail) => `- ${markdown(detail)}`).join("\n"),
        name === "execution" && execution && markdownTable(layerTable(execution)),
        name === "experts" &&
          experts &&
          markdownTable([
            ["layer", "overload", "dropped", "tokens for each expert"],
            ...experts.layers.map((layer) => [
              layerLabel(layer),
              layer.overload.toFixed(2),
              formatShare(layer.dropped),
              layer.tokensPerExpert.join(" "),
            ]),
          ]),
      ]),
    ];
    return `${blocks.filter(Boolean).join("\n\n")}\n`;
  },
  error: (message) => `# verify\n\n**Not verified.** ${message.split("\n").map(markdown).join(" ")}\n`,
};

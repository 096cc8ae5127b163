// The verdict as Markdown, for a comment or a job's summary.
import { printable } from "../../base/printable.js";
import { checksOf, layerTable, verdictOf } from "../checks.js";
import { formatShare } from "../figures.js";
import { layerLabel } from "../places.js";
import { type Style, titleOf } from "./style.js";

/** Names come from files, and stay text. An underscore within a word is text already. */
const markdown = (text: string): string =>
  printable(text).replace(/[\\`*[\]<>|&#~]|(?<![a-z\d])_|_(?![a-z\d])/gi, "\\$&");

function markdownTable([header = [], ...rows]: readonly (readonly string[])[]): string {
  const line = (cells: readonly string[]): string => `| ${cells.map(markdown).join(" | ")} |`;
  return [line(header), line(header.map(() => "---")), ...rows.map(line)].join("\n");
}

export const MARKDOWN: Style = {
  result({ verification: result }) {
    if (!result) return undefined;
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

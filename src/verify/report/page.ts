// One self-contained page: the verdict, then what it rests on, then where a conversion puts the model.
import { formatBytes, plural } from "../../base/text.js";
import { describeSide } from "../../convert/summary.js";
import { allLayers } from "../../model/spec.js";
import { checksOf, layerTable, verdictOf } from "../checks.js";
import { layerLabel } from "../places.js";
import type { LoneVerification } from "../result.js";
import { errorChart, loadMap, strip } from "./charts.js";
import { type Content, type Html, html, page, section, table } from "./html.js";
import { type ConvertedLayout, type Style, titleOf } from "./style.js";

export const PAGE: Style = {
  result({ verification, layout }) {
    const notices = [...(layout?.conversion.notices ?? []), ...(verification?.notices ?? [])];
    return page(
      verification ? titleOf(verification) : `${layout?.source} to ${layout?.conversion.target.path}`,
      [
        verification ? ofVerification(verification) : layout && ofConversion(layout),
        layout && ofRanks(layout),
        notices.length > 0 && section("notices", "Notices", undefined, list(notices)),
      ],
    );
  },
  error: (message) => page("Not done", banner("failed", "The job could not be done.", message.split("\n"))),
};

function banner(tone: string, verdict: string, lines: readonly (string | false | null | undefined)[]): Html {
  return html`<header class="${tone}"><h1>${verdict}</h1>${lines.map((line) => line && html`<p>${line}</p>`)}</header>\n`;
}

const list = (items: readonly string[]): Content =>
  items.length > 0 && html`<ul>${items.map((item) => html`<li>${item}</li>`)}</ul>`;

function ofVerification(result: LoneVerification): Content {
  const { ok, a, b, config, execution, experts } = result;
  const { format, layout, dtype, quantization = null } = a;
  const [header = [], ...rows] = execution ? layerTable(execution) : [];
  const checks = checksOf(result).map(({ name, status, summary, details }) => [
    name,
    html`<b class="${status}">${status}</b>`,
    html`${summary}${name !== "config" && html`<div class="note">${list(details)}</div>`}`,
  ]);
  return [
    banner(ok ? "passed" : "failed", verdictOf(result), [
      `A: ${a.path}${format && layout && dtype ? `, ${describeSide({ format, layout, dtype, quantization })}` : ""}`,
      b && `B: ${b.path}, ${describeSide(b)}`,
    ]),
    execution &&
      section(
        "error",
        "Error by layer",
        "Bars: the normalised squared error of each layer's worst step, with A's input. Line: the error from end to end.",
        [
          errorChart(execution),
          html`<details><summary>The figures</summary>${table(header, rows)}</details>`,
        ],
      ),
    experts &&
      section(
        "experts",
        "Expert load",
        "Tokens for each expert (across) in each layer (down). A stronger colour is more, and an outline is none.",
        loadMap(experts),
      ),
    config &&
      section(
        "config",
        "Config differences",
        config.differences.length === 0 && "None.",
        config.differences.length > 0 &&
          table(
            ["Field", "Verdict", "First layer", "Difference"],
            config.differences.map((one) => [
              one.field,
              one.fails ? html`<b class="failed">failed</b>` : html`<b class="reported">reported</b>`,
              one.layer !== null && layerLabel(one),
              one.detail,
            ]),
          ),
      ),
    section("checks", "Checks", undefined, table(["Check", "Verdict", "Finding"], checks)),
  ];
}

function ofConversion({ source, conversion }: ConvertedLayout): Html {
  const { target, files, bytes, dryRun, published, quantization } = conversion;
  const verb = dryRun ? "Would write" : published ? "Wrote" : "Writing";
  return banner(
    "reported",
    `${verb} ${plural(files.length, "file")}, ${formatBytes(bytes)}. Nothing was verified.`,
    [
      `From: ${source}, ${describeSide(conversion.source)}`,
      `To: ${target.path}, ${describeSide({ ...target, quantization: quantization?.scheme ?? null })}`,
    ],
  );
}

function ofRanks({ spec, kind, ranks }: ConvertedLayout): Html {
  const most = ranks.reduce((largest, { bytes }) => Math.max(largest, bytes), 1);
  const rows = ranks.map(({ name, bytes, layers, experts, isFirst, isLast }) => [
    name,
    numbered(layers, allLayers(spec), [isFirst && "embedding", isLast && "head"]),
    ...(spec.experts > 0 ? [numbered(experts, spec.experts)] : []),
    html`${strip(most, [[0, bytes]])}${formatBytes(bytes)}`,
  ]);
  const note = [
    kind === "loaded" &&
      "These files load at any layout. This is what each rank of the one that was asked for will hold. ",
    spec.encoder_layers > 0 &&
      `Layers are numbered through, and the first ${spec.encoder_layers} are the encoder's.`,
  ].filter(Boolean);
  return section(
    "ranks",
    "What lies where",
    note.length > 0 && note,
    table(["Rank or file", "Layers", ...(spec.experts > 0 ? ["Experts"] : []), "Weights"], rows),
  );
}

/** Some of `count` things, as a bar and as text such as `0–3, 8–11`. */
function numbered(
  numbers: ReadonlySet<number>,
  count: number,
  extras: readonly (string | false)[] = [],
): Html {
  const spans: [start: number, length: number][] = [];
  for (const number of [...numbers].sort((a, b) => a - b)) {
    const last = spans.at(-1);
    if (last && last[0] + last[1] === number) last[1]++;
    else spans.push([number, 1]);
  }
  const words = spans.map(([start, length]) =>
    length === 1 ? String(start) : `${start}–${start + length - 1}`,
  );
  return html`${strip(count, spans)}${[...words, ...extras].filter(Boolean).join(", ") || "none"}`;
}

// The figures of a page, as inline SVG. Each mark has its numbers in a tooltip.
import { range } from "../../base/collections.js";
import { plural } from "../../base/text.js";
import { formatFigure } from "../figures.js";
import { layerLabel, layerName } from "../places.js";
import type { ExecutionCheck, ExpertLoad } from "../result.js";
import { type Html, html } from "./html.js";

const [WIDTH, LEFT] = [912, 68];
const round = (value: number): number => Math.round(value * 10) / 10;

/** At most `most` of `count` things get a label. */
const isLabelled = (index: number, count: number, most: number): boolean =>
  index % Math.ceil(count / most) === 0;

/** On a logarithmic axis, whose floor stands for no error and whose ceiling for one that is not finite. */
export function errorChart({ layers, tolerance }: ExecutionCheck): Html {
  const [top, bottom] = [10, 180];
  const exponents = [tolerance.step, ...layers.flatMap(({ nmse, endToEnd }) => [nmse, endToEnd.nmse])]
    .map(Math.log10)
    .filter(Number.isFinite);
  const [low, high] = [Math.floor(Math.min(-8, ...exponents)) - 2, Math.ceil(Math.max(-8, ...exponents)) + 1];
  const yOf = (value: number): number =>
    Number.isFinite(value)
      ? round(bottom - ((bottom - top) * Math.max(0, Math.log10(value) - low)) / (high - low))
      : top;
  const step = (WIDTH - LEFT) / layers.length;
  const xOf = (index: number): number => round(LEFT + step * (index + 0.5));
  const rule = (kind: string, y: number): Html =>
    html`<line class="${kind}" x1="${LEFT}" x2="${WIDTH}" y1="${y}" y2="${y}"/>`;
  const grid = range(high - low + 1, low)
    .filter((_, i, all) => isLabelled(i, all.length, 8))
    .map((exponent) => {
      const y = yOf(10 ** exponent);
      return html`${rule("grid", y)}<text x="${LEFT - 8}" y="${y + 4}" text-anchor="end">${exponent === low ? "0" : `1e${exponent}`}</text>`;
    });
  const width = round(Math.min(36, step * 0.7));
  const bars = layers.map((layer, i) => {
    const y = Math.min(yOf(layer.nmse), bottom - 3);
    const tip = `${layerName(layer)}, ${layer.op}: NMSE ${formatFigure(layer.nmse)}`;
    const label =
      isLabelled(i, layers.length, layer.stack ? 12 : 32) &&
      html`<text x="${xOf(i)}" y="${bottom + 16}" text-anchor="middle">${layerLabel(layer)}</text>`;
    return html`<rect class="${layer.ok ? "passed" : "failed"}" x="${round(xOf(i) - width / 2)}" y="${y}" width="${width}" height="${round(bottom - y)}"><title>${tip}</title></rect>${label}`;
  });
  const trend = layers.map(({ endToEnd }, i) => `${xOf(i)},${yOf(endToEnd.nmse)}`).join(" ");
  const limit = html`${rule("limit", yOf(tolerance.step))}<text x="${WIDTH}" y="${yOf(tolerance.step) - 5}" text-anchor="end">limit ${formatFigure(tolerance.step)}</text>`;
  return html`<svg viewBox="0 0 ${WIDTH} ${bottom + 22}" role="img" aria-label="Error by layer">${grid}${bars}<polyline class="trend" points="${trend}"/>${limit}</svg>`;
}

/** A row for each layer and a column for each expert. */
export function loadMap({ layers }: ExpertLoad): Html {
  const most = layers.reduce((largest, { tokensPerExpert }) => Math.max(largest, ...tokensPerExpert), 1);
  const experts = layers[0]?.tokensPerExpert.length ?? 1;
  const [width, height] = [Math.min(64, (WIDTH - LEFT) / experts), layers.length > 24 ? 9 : 20];
  const gap = width > 8 ? 2 : 0;
  const rows = layers.map((layer, row) => {
    const cells = layer.tokensPerExpert.map((tokens, expert) => {
      const look =
        tokens === 0
          ? html`class="empty"`
          : html`fill-opacity="${(0.08 + (0.92 * tokens) / most).toFixed(2)}"`;
      const tip = `${layerName(layer)}, expert ${expert}: ${plural(tokens, "token")}`;
      return html`<rect ${look} x="${round(LEFT + expert * width)}" y="${1 + row * height}" width="${round(width - gap)}" height="${height - 2}"><title>${tip}</title></rect>`;
    });
    return html`${isLabelled(row, layers.length, 24) && html`<text x="${LEFT - 8}" y="${(row + 0.5) * height + 4}" text-anchor="end">${layerLabel(layer)}</text>`}${cells}`;
  });
  const bottom = layers.length * height;
  const labels = range(experts)
    .filter((expert) => isLabelled(expert, experts, 32))
    .map(
      (expert) =>
        html`<text x="${round(LEFT + (expert + 0.5) * width)}" y="${bottom + 13}" text-anchor="middle">${expert}</text>`,
    );
  return html`<svg viewBox="0 0 ${WIDTH} ${bottom + 18}" role="img" aria-label="Tokens for each expert">${rows}${labels}</svg>`;
}

/** A bar of length `whole`, filled over each of `spans`. */
export function strip(whole: number, spans: readonly (readonly [start: number, length: number])[]): Html {
  const parts = spans.map(
    ([start, length]) =>
      html`<rect x="${(start / whole).toFixed(4)}" width="${(length / whole).toFixed(4)}" height="1"/>`,
  );
  return html`<svg class="strip" viewBox="0 0 1 1" preserveAspectRatio="none" aria-hidden="true">${parts}</svg>`;
}

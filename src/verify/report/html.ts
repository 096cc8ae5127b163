// HTML in which every value is text, unless it was itself made here.
import { xml } from "./style.js";

export class Html {
  constructor(readonly markup: string) {}
}

export type Content = Html | string | number | false | null | undefined | readonly Content[];

function markupOf(content: Content): string {
  if (content instanceof Html) return content.markup;
  if (typeof content === "object" && content !== null) return content.map(markupOf).join("");
  return content === false || content == null ? "" : xml(String(content));
}

export function html(parts: TemplateStringsArray, ...values: readonly Content[]): Html {
  return new Html(parts.map((part, i) => part + markupOf(values[i])).join(""));
}

export function table(header: readonly string[], rows: readonly (readonly Content[])[]): Html {
  const head = html`<tr>${header.map((name) => html`<th>${name}</th>`)}</tr>`;
  return html`<div class="wide"><table>${head}${rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>`)}</table></div>`;
}

export function section(id: string, title: string, note: Content, body: Content): Html {
  return html`<section id="${id}"><h2>${title}</h2>${note && html`<p class="note">${note}</p>`}${body}</section>\n`;
}

const STYLE = `
:root { color-scheme: light dark; --ink: #1c2430; --faint: #5b6675; --line: #d8dde4; --paper: #fff; --wash: #eff2f6;
  --good: #17794a; --bad: #c22f2f; --mark: #2f62c9; }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --faint: #9aa5b4; --line: #353d49; --paper: #14181f;
  --wash: #222934; --good: #4cc38a; --bad: #ff7b72; --mark: #79a6ff; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper); max-width: 960px;
  margin: 0 auto; padding: 24px; overflow-wrap: anywhere; }
header { border-left: 6px solid var(--tone); background: var(--wash); padding: 12px 18px; }
h1 { font-size: 22px; margin: 0; color: var(--tone); }
h2 { font-size: 17px; margin: 26px 0 6px; }
p, ul { margin: 4px 0; }
ul { padding-left: 18px; }
.note, th { color: var(--faint); font-size: 13px; }
.passed { --tone: var(--good); } .failed { --tone: var(--bad); } .reported, .skipped { --tone: var(--mark); }
b { color: var(--tone); }
.wide { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 4px 14px 4px 0; border-bottom: 1px solid var(--line); }
th, td:not(:last-child) { white-space: nowrap; }
summary { cursor: pointer; color: var(--faint); font-size: 13px; }
svg { display: block; width: 100%; }
svg text { font-size: 11px; fill: var(--faint); }
.strip { height: 14px; min-width: 140px; background: var(--wash); margin: 4px 0 0; }
rect, circle { fill: var(--tone, var(--mark)); }
.empty { fill: none; stroke: var(--bad); }
.grid { stroke: var(--line); } .limit { stroke: var(--bad); stroke-dasharray: 5 4; }
.trend { fill: none; stroke: var(--mark); stroke-width: 1.5; }`;

/** The policy forbids scripts and requests, whatever a name in the page may hold. */
export function page(title: string, body: Content): string {
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title><style>${new Html(STYLE)}</style></head>
<body>${body}</body></html>\n`.markup;
}

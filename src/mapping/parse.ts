// From YAML text to a checked mapping document.
import { type Document, isMap, isNode, isScalar, isSeq, LineCounter, visit } from "yaml";
import { messageOf, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { parseYamlDocument, yamlValue } from "../base/yaml.js";
import { type MappingDocument, mappingSchema } from "./schema.js";

/** The keys and indices that lead to an entry of a document. */
export type Path = readonly PropertyKey[];

export interface MappingFile {
  readonly document: MappingDocument;
  /** `file:line:column: ` */
  at(path: Path): string;
}

export const invalidMapping = (file: string): string => `${file} is not a valid mapping:`;

/** What copying from a page leaves in a file. The parser's own complaints about it point elsewhere. */
const PASTED: readonly (readonly [RegExp, string])[] = [
  [/^```/m, "This is a Markdown fence. Remove it."],
  [/\u00a0/, "This is a no-break space. Type a plain one."],
  [/^ *\t/m, "YAML is indented with spaces, and this is a tab."],
];

/** Each problem carries its line and column. */
export function parseMapping(text: string, file: string): MappingFile {
  const lineCounter = new LineCounter();
  // YAML takes a lone carriage return for a line break, but the parser does not.
  const lines = text.replace(/\r\n?/g, "\n");
  const yaml = parseYamlDocument(lines, { lineCounter, merge: true });
  const summary = invalidMapping(file);
  const place = (offset: number): string => {
    const { line, col } = offset > 0 ? lineCounter.linePos(offset) : { line: 1, col: 1 };
    return `${file}:${line}:${col}: `;
  };
  const at = (path: Path): string => place(offsetOf(yaml, asWritten(yaml, path)));
  const pasted = PASTED.flatMap(([sign, advice]) => {
    const found = yaml.errors.length > 0 ? sign.exec(lines) : null;
    return found ? [place(found.index) + advice] : [];
  });
  refuseIfAny("bad-mapping", summary, pasted);
  refuseIfAny("bad-mapping", summary, [
    ...yaml.errors.map((error) => place(error.pos[0]) + error.message),
    ...looseAliases(yaml).map(
      ([offset, name]) => `${place(offset)}*${name} refers to no anchor. Quote text that starts with *.`,
    ),
    ...yaml.warnings
      .filter(({ code }) => code === "TAG_RESOLVE_FAILED")
      .map(({ pos }) => `${place(pos[0])}YAML takes this for a tag. Quote text that starts with !.`),
  ]);

  const result = mappingSchema.safeParse(toValue(yaml, summary, place(0)));
  if (result.success) return { document: result.data, at };
  const problems = result.error.issues.map((issue) => {
    const path = issue.code === "unrecognized_keys" ? [...issue.path, ...issue.keys.slice(0, 1)] : issue.path;
    const cause = issue.code === "invalid_key" ? issue.issues[0] : issue;
    if (issue.code === "invalid_type" && issue.message.endsWith("received null"))
      return `${at(path)}${String(path.findLast((key) => typeof key === "string") ?? "The file")} is empty.`;
    return at(path) + (cause ?? issue).message;
  });
  throw new ShardsmithError("bad-mapping", summary, problems);
}

function looseAliases(yaml: Document): [offset: number, name: string][] {
  const loose: [number, string][] = [];
  const anchors = new Set<string | undefined>();
  visit(yaml, {
    Value: (_key, { anchor }) => void anchors.add(anchor),
    Alias(_key, alias) {
      if (!anchors.has(alias.source)) loose.push([alias.range?.[0] ?? 0, alias.source]);
    },
  });
  return loose;
}

function toValue(yaml: Document, summary: string, start: string): unknown {
  try {
    return yamlValue(yaml);
  } catch (error) {
    throw new ShardsmithError("bad-mapping", summary, [start + messageOf(error)]); // Such as a merge of what is no map.
  }
}

/** Under `tensors`, one rule stands for a list of one, whose index the text does not have. */
function asWritten(yaml: Document, path: Path): Path {
  return path[0] === "tensors" && !isSeq(yaml.getIn(path.slice(0, 2), true)) ? path.toSpliced(2, 1) : path;
}

/** Where the deepest part of `path` that the text has begins. For an entry of a map, that is its key. */
function offsetOf(yaml: Document, path: Path): number {
  if (path.length === 0) return 0;
  const parent = yaml.getIn(path.slice(0, -1), true);
  const node = isMap(parent)
    ? parent.items.find(({ key }) => isScalar(key) && String(key.value) === path.at(-1))?.key
    : yaml.getIn(path, true);
  return (isNode(node) ? node.range?.[0] : undefined) ?? offsetOf(yaml, path.slice(0, -1));
}

// From YAML text to a checked mapping document.
import { type Document, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from "yaml";
import { messageOf, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { type MappingDocument, mappingSchema } from "./schema.js";

/** Each problem carries its line and column. */
export function parseMapping(text: string, file: string): MappingDocument {
  const lineCounter = new LineCounter();
  const yaml = parseDocument(text, { lineCounter, merge: true, prettyErrors: false });
  const summary = `${file} is not a valid mapping:`;
  const located = (offset: number, message: string): string => {
    const { line, col } = lineCounter.linePos(offset);
    return `${file}:${line}:${col}: ${message}`;
  };
  refuseIfAny(
    "bad-mapping",
    summary,
    yaml.errors.map((error) => located(error.pos[0], error.message)),
  );

  const result = mappingSchema.safeParse(toValue(yaml, summary));
  if (result.success) return result.data;
  const problems = result.error.issues.map((issue) => {
    const path = issue.code === "unrecognized_keys" ? [...issue.path, ...issue.keys.slice(0, 1)] : issue.path;
    const cause = issue.code === "invalid_key" ? issue.issues[0] : issue;
    return located(offsetOf(yaml, asWritten(yaml, path)), (cause ?? issue).message);
  });
  throw new ShardsmithError("bad-mapping", summary, problems);
}

function toValue(yaml: Document, summary: string): unknown {
  try {
    return yaml.toJS();
  } catch (error) {
    throw new ShardsmithError("bad-mapping", summary, [messageOf(error)]); // A bad alias, or too many.
  }
}

/** Under `tensors`, one rule stands for a list of one, whose index the text does not have. */
function asWritten(yaml: Document, path: readonly PropertyKey[]): readonly PropertyKey[] {
  return path[0] === "tensors" && !isSeq(yaml.getIn(path.slice(0, 2), true)) ? path.toSpliced(2, 1) : path;
}

/** Where the deepest part of `path` that the text has begins. For an entry of a map, that is its key. */
function offsetOf(yaml: Document, path: readonly PropertyKey[]): number {
  if (path.length === 0) return 0;
  const parent = yaml.getIn(path.slice(0, -1), true);
  const node = isMap(parent)
    ? parent.items.find(({ key }) => isScalar(key) && key.value === path.at(-1))?.key
    : yaml.getIn(path, true);
  return (isNode(node) ? node.range?.[0] : undefined) ?? offsetOf(yaml, path.slice(0, -1));
}

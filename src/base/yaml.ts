// YAML within the limits. The parser is slow to load, so modules on the way of every job import this one late.
import {
  Document,
  isAlias,
  isMap,
  isNode,
  isPair,
  isScalar,
  isSeq,
  Lexer,
  type Node,
  type ParseOptions,
  Parser,
  parseDocument,
  type SchemaOptions,
  type YAMLMap,
  YAMLParseError,
} from "yaml";
import { LIMITS, type Limit, moreThan } from "./limits.js";

/** Past a limit the document is empty, and its one error says where and why. */
export function parseYamlDocument(text: string, options: ParseOptions & SchemaOptions): Document {
  try {
    check("yamlBytes", Buffer.byteLength(text));
    checkNesting(text);
    // The parser's own search for repeated keys takes quadratic time.
    const document = parseDocument(text, {
      ...options,
      uniqueKeys: false,
      prettyErrors: false,
      logLevel: "error",
    });
    new Survey(document).measure(document.contents, 0);
    return document;
  } catch (error) {
    if (!(error instanceof YAMLParseError)) throw error;
    return Object.assign(new Document(), { errors: [error] });
  }
}

/** Throws an error that names the line. */
export function parseYamlValue(text: string): unknown {
  const document = parseYamlDocument(text, {});
  const [error] = document.errors;
  if (error)
    throw new SyntaxError(`line ${text.slice(0, error.pos[0]).split("\n").length}: ${error.message}`);
  return yamlValue(document);
}

/** For a document without errors, whose aliases are known to be harmless. */
export function yamlValue(document: Document): unknown {
  return document.toJS({ maxAliasCount: -1 });
}

const spanOf = (node?: Node): [number, number] => [node?.range?.[0] ?? 0, node?.range?.[1] ?? 0];

function check(limit: Limit, count: number, span: [number, number] = [0, 0]): void {
  if (count > LIMITS[limit].most) throw new YAMLParseError(span, "IMPOSSIBLE", `It has ${moreThan(limit)}.`);
}

/** Before anything recurses: V8 ends the process if its stack runs out while it compiles a regular expression. */
function checkNesting(text: string): void {
  const parser = new Parser();
  for (const token of new Lexer().lex(text)) {
    Array.from(parser.next(token));
    // The stack also has the document and a scalar.
    check("yamlDepth", parser.stack.length - 2, [parser.offset, parser.offset]);
  }
}

/** Of a node with its aliases expanded. */
interface Bulk {
  readonly size: number;
  readonly height: number;
}

const NOTHING: Bulk = { size: 0, height: 0 };
const ENDLESS: Bulk = { size: Infinity, height: Infinity };

class Survey {
  private readonly anchors = new Map<string, Bulk>();
  private aliases = 0;

  constructor(private readonly document: Document) {}

  measure(node: unknown, depth: number): Bulk {
    if (!isNode(node)) return NOTHING;
    if (node.anchor) this.anchors.set(node.anchor, ENDLESS); // For an alias inside it.
    const bulk = this.bulkOf(node, depth);
    check("yamlExpansion", bulk.size, spanOf(node));
    check("yamlDepth", depth + bulk.height, spanOf(node));
    if (node.anchor && this.anchors.get(node.anchor) === ENDLESS) this.anchors.set(node.anchor, bulk);
    return bulk;
  }

  private bulkOf(node: Node, depth: number): Bulk {
    if (isAlias(node)) {
      check("yamlAliases", ++this.aliases, spanOf(node));
      return this.anchors.get(node.source) ?? NOTHING;
    }
    if (isMap(node)) this.noteRepeatedKeys(node);
    if (!isMap(node) && !isSeq(node)) return { size: 1 + (node.source?.length ?? 0), height: 0 };
    return (node.items as unknown[])
      .flatMap((item) => (isPair(item) ? [item.key, item.value] : [item]))
      .map((child) => this.measure(child, depth + 1))
      .reduce(
        (all, { size, height }) => ({ size: all.size + size, height: Math.max(all.height, height + 1) }),
        {
          size: 1,
          height: 1,
        },
      );
  }

  private noteRepeatedKeys({ items }: YAMLMap): void {
    const seen = new Set<unknown>();
    for (const { key } of items) {
      if (!isScalar(key)) continue;
      if (seen.has(key.value))
        this.document.errors.push(
          new YAMLParseError(spanOf(key), "DUPLICATE_KEY", "Map keys must be unique"),
        );
      seen.add(key.value);
    }
  }
}

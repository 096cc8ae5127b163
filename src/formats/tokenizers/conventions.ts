// mappings/tokenizers.yaml, which explains its fields.
import { readFile } from "node:fs/promises";
import { parse } from "yaml";
import { range } from "../../base/collections.js";
import { packagePath } from "../../base/package.js";

export interface Encoding {
  readonly tokens?: number;
  readonly pattern?: string;
  readonly nfc?: boolean;
  readonly special?: readonly string[];
  readonly reserved?: { readonly name: string; readonly from: number; readonly count: number };
  readonly last?: readonly string[];
  readonly bos?: string;
  readonly eos?: string;
  readonly adds_bos?: boolean;
}

/** What the code that loads a vocabulary does with it. */
export interface Loader {
  readonly encoding?: string;
  readonly adds_bos?: boolean;
}

export interface Conventions {
  readonly encodings: Readonly<Record<string, Encoding>>;
  readonly assumed: Readonly<Record<"rank-lines" | "rank-list" | "merges", string>>;
  readonly classes: Readonly<Record<string, Loader>>;
  readonly types: Readonly<Record<string, Loader>>;
  readonly languages: Readonly<Record<string, string>>;
  readonly imposed: Readonly<Record<string, string>>;
}

let loading: Promise<Conventions> | undefined;

export function loadConventions(): Promise<Conventions> {
  loading ??= readFile(packagePath("mappings/tokenizers.yaml"), "utf8").then((text) => parse(text));
  return loading;
}

export function specialTokensOf({ special = [], reserved, last = [] }: Encoding): string[] {
  const fillers = reserved
    ? range(reserved.count - special.length, reserved.from).map((n) =>
        reserved.name.replace("{n}", String(n)),
      )
    : [];
  return [...special, ...fillers, ...last];
}

// Finds mapping files, the built-in ones and a user's, and follows their `extends`.
import { readdirSync, readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { cached } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { packagePath } from "../base/package.js";
import { decodeText, suggestion } from "../base/text.js";
import { orAbsent } from "../io/folder.js";
import { compileMapping, type Mapping } from "./mapping.js";
import type { MappingDocument } from "./schema.js";

export interface Family extends Mapping {
  /** transformers' `model_type`. */
  readonly name: string;
  readonly architecture: string;
  readonly title: string;
}

export interface BuiltIn {
  readonly name: string;
  readonly folder: string;
  readonly text: string;
}

/** Written by the build: each built-in file's document, under its exact text. */
export const PRECOMPILED = packagePath("dist/mappings.json");

/** Waiting for each of these small files in turn is quicker than handing them to threads. */
export function readBuiltIns(): BuiltIn[] {
  return ["families", "formats", "shared"].flatMap((folder) => {
    const path = packagePath(`mappings/${folder}`);
    const names = readdirSync(path)
      .sort()
      .flatMap((file) => /^(\w[\w-]*)\.yaml$/.exec(file)?.[1] ?? []);
    return names.map((name) => ({ folder, name, text: readFileSync(`${path}/${name}.yaml`, "utf8") }));
  });
}

/** Loading the YAML parser and the schema takes longer than planning a small job, so it is avoided if possible. */
async function parse(text: string, file: string): Promise<MappingDocument> {
  return (await import("./parse.js")).parseMapping(text, file).document;
}

async function loadDocuments(): Promise<Map<string, { folder: string; document: MappingDocument }>> {
  const [files, saved] = [readBuiltIns(), await orAbsent(readFile(PRECOMPILED, "utf8"))];
  const precompiled = new Map<string, MappingDocument>(JSON.parse(saved ?? "[]"));
  const entries = files.map(async ({ name, folder, text }) => {
    const document = precompiled.get(text) ?? (await parse(text, `mappings/${folder}/${name}.yaml`));
    return [name, { folder, document }] as const;
  });
  return new Map(await Promise.all(entries));
}

let documents: ReturnType<typeof loadDocuments> | undefined;
const builtInDocuments = (): ReturnType<typeof loadDocuments> => (documents ??= loadDocuments());
const compiled = new Map<string, Promise<Mapping>>();

export function builtInMapping(name: string): Promise<Mapping> {
  return cached(compiled, name, async () => {
    const all = await builtInDocuments();
    const entry = all.get(name);
    if (entry) return withParent(entry.document);
    throw new ShardsmithError(
      "bad-mapping",
      `There is no mapping named ${name} to extend.${suggestion(name, all.keys())}`,
    );
  });
}

/** For the files that are tables, and no mapping extends. */
export async function builtInDocument(name: string): Promise<MappingDocument> {
  return present((await builtInDocuments()).get(name)).document;
}

/** The built-in mappings that extend this one, in the order of their names. */
export async function mappingsExtending(parent: string): Promise<Mapping[]> {
  const children = [...(await builtInDocuments())].filter(([, { document }]) => document.extends === parent);
  return Promise.all(children.map(([name]) => builtInMapping(name)));
}

async function withParent(document: MappingDocument): Promise<Mapping> {
  return compileMapping(
    document,
    document.extends === undefined ? undefined : await builtInMapping(document.extends),
  );
}

function asFamily(
  mapping: Mapping,
  { model_type: name, architecture, title }: MappingDocument,
  file: string,
): Family {
  if (name && architecture) return { ...mapping, name, architecture, title: title ?? name };
  throw new ShardsmithError("bad-mapping", `${file} must give the family's model_type and architecture.`);
}

/** All families, in the order in which they are tried. A user's own comes first. */
export async function loadFamilies(userFile?: string): Promise<Family[]> {
  const entries = [...(await builtInDocuments())].filter(([, { folder }]) => folder === "families");
  const families = await Promise.all(
    entries.map(async ([name, { document }]) => asFamily(await builtInMapping(name), document, name)),
  );
  if (userFile === undefined) return families;
  const bytes = await orAbsent(readFile(userFile));
  if (!bytes) throw new ShardsmithError("not-found", `The mapping file ${userFile} does not exist.`);
  const shared = [...(await builtInDocuments())].filter(
    ([, { folder, document }]) => folder === "shared" && document.config,
  );
  const parents = new Map<string, Mapping>([
    ...(await Promise.all(
      [...shared, ...entries].map(async ([name]) => [name, await builtInMapping(name)] as const),
    )),
    ...families.map((family) => [family.name, family] as const),
  ]);
  const { mapping, document } = (await import("./own.js")).compileOwn(decodeText(bytes), userFile, parents);
  const own = asFamily(mapping, document, userFile);
  return [own, ...families.filter((family) => family.name !== own.name)];
}

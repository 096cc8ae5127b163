// `--report`: one file, in the style that its name asks for.
import { access, constants, mkdir, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { asShardsmithError, messageOf, ShardsmithError } from "../../base/errors.js";
import { orAbsent } from "../../io/folder.js";
import { isPage } from "../options.js";
import { JUNIT } from "./junit.js";
import { MARKDOWN } from "./markdown.js";
import { PAGE } from "./page.js";
import type { Findings } from "./style.js";

/** A job that fails is reported too, so that an earlier report cannot be taken for its verdict. */
export async function reporting<Result>(
  path: string | undefined,
  job: () => Promise<Result>,
  findingsOf: (result: Result) => Findings,
): Promise<Result> {
  if (path === undefined) return job();
  await checkReportPath(path);
  const style = isPage(path) ? PAGE : /\.xml$/i.test(path) ? JUNIT : MARKDOWN;
  const result = await job().catch(async (error) => {
    await writeFile(path, style.error(asShardsmithError(error).message));
    throw error;
  });
  const text = style.result(findingsOf(result));
  if (text !== undefined) await writeFile(path, text);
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

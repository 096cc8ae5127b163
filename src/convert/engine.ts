// `--build-engine`: hands a published output to the program that compiles it.
import { spawn } from "node:child_process";
import { access, constants, stat } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { ShardsmithError } from "../base/errors.js";
import { shellWords } from "../base/text.js";

export async function findProgram(name: string): Promise<string> {
  for (const folder of (process.env.PATH ?? "").split(delimiter).filter(Boolean)) {
    const path = join(folder, name);
    const runs = await access(path, constants.X_OK).then(
      async () => (await stat(path)).isFile(),
      () => false,
    );
    if (runs) return path;
  }
  throw new ShardsmithError(
    "not-found",
    `--build-engine needs ${name}, which is not on the PATH. Without the flag, the command is printed for a machine that has it.`,
  );
}

const KEPT_CHARACTERS = 2000;

/** No shell is involved. The program's output goes to `onEngineOutput`, or else its end into the error. */
export async function buildEngine(
  program: string,
  command: readonly string[],
  {
    signal,
    onEngineOutput,
  }: { signal?: AbortSignal | undefined; onEngineOutput?: ((text: string) => void) | undefined },
): Promise<void> {
  const child = spawn(program, command.slice(1), {
    stdio: ["ignore", "pipe", "pipe"],
    ...(signal && { signal }),
  });
  let tail = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text: string) => {
      tail = (tail + text).slice(-KEPT_CHARACTERS);
      onEngineOutput?.(text);
    });
  }
  const failure = await new Promise<string | undefined>((resolve) => {
    child.on("error", (error) => resolve(`could not run (${error.message})`));
    child.on("close", (status, stoppedBy) =>
      resolve(status === 0 ? undefined : `ended with ${stoppedBy ?? `status ${status}`}`),
    );
  });
  if (failure === undefined) return;
  const kept = `The checkpoint is complete and is kept. To try again: ${shellWords(command)}`;
  if (signal?.aborted)
    throw new ShardsmithError("aborted", `Interrupted while the engine was being built. ${kept}`);
  throw new ShardsmithError("engine", [
    `${command[0]} ${failure}. ${kept}`,
    ...(onEngineOutput ? [] : tail.split(/\r?\n/)),
  ]);
}

import { vi } from "vitest";
import { run } from "../../src/cli/program.js";

/** Runs a command line in this process, which is several times quicker than starting one. */
export async function command(...words: string[]) {
  const printed = { stdout: "", stderr: "" };
  const spies = (["stdout", "stderr"] as const).map((name) =>
    vi.spyOn(process[name], "write").mockImplementation((text) => {
      printed[name] += text;
      return true;
    }),
  );
  try {
    const status = await run(words);
    return { status, ...printed };
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
}

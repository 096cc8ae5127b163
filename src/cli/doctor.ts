import { spawnSync } from "node:child_process";
import { availableParallelism } from "node:os";
import { instructionSet, loadAddon } from "../addon/load.js";
import { messageOf, ShardsmithError } from "../base/errors.js";
import { packagePath, packageVersion } from "../base/package.js";
import { hubSettings } from "../io/hub-settings.js";
import { loadFamilies } from "../mapping/load.js";
import { withSession } from "../runtime/device.js";
import type { Outcome } from "./commands.js";
import { table } from "./terminal.js";

function buildAddon(): void {
  const STDERR = 2; // The compiler's output is not a result.
  const { status } = spawnSync(process.execPath, [packagePath("native/build.mjs")], {
    stdio: ["ignore", STDERR, STDERR],
  });
  if (status !== 0)
    throw new ShardsmithError("addon-missing", "The addon could not be built; the cause is above.");
}

async function probeCuda(): Promise<{ built: boolean; device: string | null; problem: string | null }> {
  const built = loadAddon().hasCudaKernels;
  return withSession("cuda", { threads: 1 }, [], async ({ device }) => ({
    built,
    device: device.name,
    problem: null,
  })).catch((error) => ({ built, device: null, problem: messageOf(error) }));
}

/** Throws if something that a conversion needs does not work. */
export async function doctor(build: boolean): Promise<Outcome> {
  if (build) buildAddon();
  const { endpoint, cache, offline, token } = await hubSettings();
  const result = {
    ok: true,
    version: packageVersion(),
    node: process.versions.node,
    platform: `${process.platform}-${process.arch}`,
    cores: availableParallelism(),
    instructionSet: instructionSet(),
    instructionSets: loadAddon().instructionSets(),
    cuda: await probeCuda(),
    families: (await loadFamilies()).map(({ name }) => name),
    hub: { endpoint, cache, offline, hasToken: token !== undefined },
  };
  const lines = table([
    ["shardsmith", `${result.version} on Node ${result.node}, ${result.platform}, ${result.cores} cores`],
    [
      "native addon",
      `loads, and uses ${result.instructionSet} (this CPU runs ${result.instructionSets.join(", ")})`,
    ],
    ["CUDA", result.cuda.device ? `${result.cuda.device} passes the self-test` : String(result.cuda.problem)],
    ["families", result.families.join(", ")],
    ["Hub", `${offline ? "offline" : endpoint}, ${token ? "with" : "without"} a token, cache in ${cache}`],
  ]);
  return { result, lines };
}

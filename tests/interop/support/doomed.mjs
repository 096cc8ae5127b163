// Preloaded into workers: the one that DOOMED names dies by kill -9 as it first flushes weights.
import { open } from "node:fs/promises";

const { DOOMED, RANK, SLURM_PROCID, SLURM_ARRAY_TASK_ID } = process.env;
if (DOOMED === (RANK ?? SLURM_ARRAY_TASK_ID ?? SLURM_PROCID)) {
  const handle = await open(process.execPath);
  const flushes = Object.getPrototypeOf(handle);
  await handle.close();
  const { sync } = flushes;
  flushes.sync = async function () {
    if ((await this.stat()).size > 4096) process.kill(process.pid, "SIGKILL");
    return sync.call(this);
  };
}

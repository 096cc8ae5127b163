// `convert --stream` from a Hub on loopback: how often each byte is fetched, and in how much memory.
import { once } from "node:events";
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import { printTable, remove, shardsmith, timed } from "./measure.mjs";
import { FULL, layersFor, writeModel } from "./model.mjs";

const LATENCY_MS = 30;
const MOST_FETCHED = 1.1;
const JOBS = ["--to megatron-torch --tp 2 --pp 2", "--to onnx", "--to hf --quantize int4"];

export async function benchHub(folder) {
  const [source, streamed, local, home] = ["hub", "streamed", "local", "home"].map((name) =>
    join(folder, name),
  );
  const bytes = writeModel(source, { ...FULL, layers: layersFor(FULL, 1e9) });
  const counts = new Float64Array(new SharedArrayBuffer(16));
  const server = new Worker(new URL("hub-server.mjs", import.meta.url), {
    workerData: { folder: source, counts, latencyMs: LATENCY_MS },
  });
  const [port] = await once(server, "message");
  const environment = process.env;
  process.env = {
    ...environment,
    HF_ENDPOINT: `http://127.0.0.1:${port}`,
    HF_HUB_CACHE: home,
    HF_HUB_DISABLE_IMPLICIT_TOKEN: "1",
  };
  try {
    const results = JOBS.map((job) => {
      counts.fill(0);
      const run = shardsmith("convert", "bench/llama", streamed, "--stream", ...job.split(" "));
      shardsmith("convert", source, local, ...job.split(" "));
      timed("diff", "-rq", streamed, local);
      for (const path of [streamed, local]) remove(path);
      return { job, ...run, requests: counts[0], fetched: counts[1] / bytes };
    });
    printTable(
      [
        `${(bytes / 1e9).toFixed(1)} GB, streamed`,
        "Times fetched",
        "Requests",
        "Seconds",
        "Peak MiB",
        "Bottleneck",
      ],
      results.map(({ job, fetched, requests, seconds, mebibytes, bottleneck }) => [
        `\`${job}\``,
        fetched.toFixed(2),
        requests,
        seconds.toFixed(1),
        mebibytes.toFixed(0),
        bottleneck,
      ]),
    );
    return results
      .filter(({ fetched }) => fetched > MOST_FETCHED)
      .map(({ job }) => `--stream ${job}: bytes fetched`);
  } finally {
    process.env = environment;
    await server.terminate();
    for (const path of [source, home]) remove(path);
  }
}

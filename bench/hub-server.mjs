// Serves one folder as every repository of a Hub, from a thread of its own, and counts the ranges and their bytes.
import { createHash } from "node:crypto";
import { createReadStream, readdirSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { pipeline } from "node:stream";
import { parentPort, workerData } from "node:worker_threads";

const { folder, counts, latencyMs } = workerData;

const listing = readdirSync(folder).map((path) => {
  const { size } = statSync(join(folder, path));
  // Weights are never downloaded whole here, so their hash is never checked.
  const content = path.endsWith(".safetensors") ? path : readFileSync(join(folder, path));
  return {
    type: "file",
    path,
    size,
    oid: createHash("sha1").update(`blob ${size}\0`).update(content).digest("hex"),
  };
});

const server = createServer(({ url, headers }, response) => {
  if (url.startsWith("/api/"))
    return response.end(JSON.stringify(url.includes("/tree/") ? listing : { sha: "0".repeat(40) }));
  const { path, size } = listing.find((entry) => entry.path === basename(url));
  const [start, end] = headers.range?.match(/\d+/g).map(Number) ?? [0, size - 1];
  counts[0] += 1;
  counts[1] += end - start + 1;
  response.writeHead(206, {
    "content-length": end - start + 1,
    "content-range": `bytes ${start}-${end}/${size}`,
  });
  const body = () => createReadStream(join(folder, path), { start, end, highWaterMark: 1 << 20 });
  setTimeout(() => pipeline(body(), response, () => {}), latencyMs);
});
server.listen(0, "127.0.0.1", () => parentPort.postMessage(server.address().port));

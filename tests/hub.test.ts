// The Hub client, against a server of our own on loopback.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { lstatSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { digest, fixture, scratch } from "./support/files.js";
import { converted, refused } from "./support/run.js";

const COMMIT = "c0ffee".padEnd(40, "0");
const LLAMA = fixture("hf/llama");
const sha256 = (bytes: Buffer) => createHash("sha256").update(bytes).digest("hex");
const to = "megatron";

afterEach(() => void vi.unstubAllEnvs());

async function startHub() {
  const files = new Map(readdirSync(LLAMA).map((name) => [name, readFileSync(join(LLAMA, name))]));
  for (const name of ["pytorch_model.bin", "tf_model.h5", "onnx/config.json"])
    files.set(name, Buffer.from(name));
  const hub = { home: scratch(), fetched: new Set<string>(), token: "", corrupt: false, stop: () => {} };
  const listing = [...files].map(([path, bytes]) => {
    const [size, oid] = [bytes.length, sha256(bytes)];
    return {
      type: "file",
      path,
      size,
      oid: oid.slice(0, 40),
      ...(path.endsWith(".safetensors") && { lfs: { oid, size } }),
    };
  });

  const server = createServer(({ url = "", headers }, response) => {
    const json = (status: number, body: unknown) =>
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
    if (hub.token && headers.authorization !== `Bearer ${hub.token}`) return json(401, { error: "private" });
    if (/^\/api\/models\/acme\/tiny\/revision\/(main|v2)\b/.test(url))
      return json(200, { id: "acme/tiny", sha: COMMIT });
    if (url.startsWith(`/api/models/acme/tiny/tree/${COMMIT}`)) return json(200, listing);
    const name = url.replace(`/acme/tiny/resolve/${COMMIT}/`, "");
    const bytes = files.get(name);
    if (!bytes) return json(404, { error: "not found" });
    hub.fetched.add(name);
    const [, first = "0", last = `${bytes.length - 1}`] = /bytes=(\d+)-(\d+)/.exec(headers.range ?? "") ?? [];
    const body = Buffer.from(bytes.subarray(Number(first), Number(last) + 1));
    if (hub.corrupt && name.endsWith(".safetensors")) body[body.length - 1] ^= 1;
    return response
      .writeHead(headers.range ? 206 : 200, {
        etag: '"x"',
        "content-range": `bytes ${first}-${last}/${bytes.length}`,
      })
      .end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  hub.stop = () => server.close().closeAllConnections();
  onTestFinished(hub.stop);

  for (const name of Object.keys(process.env).filter((key) => /^(HF_|HUGGING|TRANSFORMERS_)/.test(key)))
    vi.stubEnv(name, undefined);
  vi.stubEnv("HF_ENDPOINT", `http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  vi.stubEnv("HF_HOME", hub.home);
  return hub;
}

test("a Hub id gives the bytes of the folder, and only the files needed are fetched", async () => {
  const hub = await startHub();
  const phases = new Set<string>();
  const { path } = await converted("acme/tiny", { to, onProgress: ({ phase }) => phases.add(phase) });
  expect(digest(path)).toEqual(digest((await converted(LLAMA, { to })).path));
  expect([...hub.fetched].sort()).toEqual(readdirSync(LLAMA).sort());
  expect([...phases]).toEqual(["download", "convert"]);
});

test("the cache has Python's layout, and serves again online, offline and with the Hub gone", async () => {
  const hub = await startHub();
  const expected = digest((await converted("acme/tiny@v2", { to })).path);
  const repo = join(hub.home, "hub/models--acme--tiny");
  expect(readFileSync(join(repo, "refs/v2"), "utf8")).toBe(COMMIT);
  expect(lstatSync(join(repo, "snapshots", COMMIT, "model.safetensors")).isSymbolicLink()).toBe(true);
  expect(readdirSync(join(repo, "blobs"))).toContain(sha256(readFileSync(join(LLAMA, "model.safetensors"))));

  hub.fetched.clear();
  expect(digest((await converted("acme/tiny@v2", { to })).path)).toEqual(expected);
  expect(hub.fetched.size).toBe(0);
  hub.stop();
  expect((await converted("acme/tiny@v2", { to })).said).toContain("cached copy");
  vi.stubEnv("HF_HUB_OFFLINE", "1");
  expect(digest((await converted(`acme/tiny@${COMMIT}`, { to })).path)).toEqual(expected);
  expect(await refused("not-found", "acme/tiny")).toContain("HF_HUB_OFFLINE");
});

test("--assets from the Hub fetches no weights, into HF_HUB_CACHE", async () => {
  const hub = await startHub();
  const cache = scratch();
  vi.stubEnv("HF_HUB_CACHE", cache);
  const { path } = await converted(fixture("megatron/llama_dist_tp2_pp2"), { to: "hf", assets: "acme/tiny" });
  expect(readdirSync(path)).toContain("tokenizer.json");
  expect(hub.fetched).not.toContain("model.safetensors");
  expect(readdirSync(cache)).toEqual(["models--acme--tiny"]);
});

test("the token comes from HF_TOKEN or from the file that `hf auth login` saves", async () => {
  const hub = await startHub();
  hub.token = "hf_secret";
  expect(await refused("hub", "acme/tiny")).toContain("set HF_TOKEN");
  writeFileSync(join(hub.home, "token"), "hf_secret\n");
  expect((await converted("acme/tiny", { to })).ok).toBe(true);
  vi.stubEnv("HF_TOKEN", "hf_wrong");
  expect(await refused("hub", "acme/tiny")).toContain("has access");
});

test("a missing repository is named, and a corrupt download stays out of the cache", async () => {
  const hub = await startHub();
  expect(await refused("not-found", "acme/absent")).toContain("acme/absent is not a folder");
  hub.corrupt = true;
  expect(await refused("hub", "acme/tiny")).toContain("SHA-256");
  hub.corrupt = false;
  expect(digest((await converted("acme/tiny", { to })).path)).toEqual(
    digest((await converted(LLAMA, { to })).path),
  );
});

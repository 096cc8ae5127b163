// The Hub client and its cache, against a server of our own on loopback.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { lstatSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { inspect } from "../src/index.js";
import { digest, fixture, fresh, scratch } from "./support/files.js";
import {
  type Answer,
  blobsOf,
  COMMIT,
  isWeights,
  MISCHIEF,
  refusing,
  sha256,
  startHub,
} from "./support/hub.js";
import { seeded } from "./support/packer.js";
import { converted, MAIN, refused } from "./support/run.js";

const LLAMA = fixture("hf/llama");
const WEIGHTS = readFileSync(join(LLAMA, "model.safetensors"));
const to = "megatron";

const bytesFrom = async (source: string, options = {}) =>
  digest((await converted(source, { to, ...options })).path);

async function startTiny() {
  const hub = await startHub({ tiny: LLAMA });
  for (const name of ["pytorch_model.bin", "tf_model.h5", "onnx/config.json"])
    hub.repos.get("tiny")?.set(name, Buffer.from(name));
  return hub;
}

function startConverting() {
  const child = spawn(process.execPath, [MAIN, "convert", "acme/tiny", fresh(), "--to", to], {
    stdio: "ignore",
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  return { child, exit: once(child, "exit") };
}

test("a Hub id gives the bytes of the folder, and only the files needed are fetched", async () => {
  const hub = await startTiny();
  const phases = new Set<string>();
  const { path } = await converted("acme/tiny", { to, onProgress: ({ phase }) => phases.add(phase) });
  expect(digest(path)).toEqual(digest((await converted(LLAMA, { to })).path));
  expect(hub.fetched()).toEqual(readdirSync(LLAMA).sort());
  expect([...phases]).toEqual(["download", "convert"]);
});

test("the cache has Python's layout, and serves again online, offline and with the Hub gone", async () => {
  const hub = await startTiny();
  const expected = digest((await converted("acme/tiny@v2", { to })).path);
  const repo = join(hub.home, "hub/models--acme--tiny");
  expect(readFileSync(join(repo, "refs/v2"), "utf8")).toBe(COMMIT);
  expect(lstatSync(join(repo, "snapshots", COMMIT, "model.safetensors")).isSymbolicLink()).toBe(true);
  expect(readdirSync(join(repo, "blobs"))).toContain(sha256(readFileSync(join(LLAMA, "model.safetensors"))));

  hub.served = [];
  expect(digest((await converted("acme/tiny@v2", { to })).path)).toEqual(expected);
  expect(hub.fetched()).toEqual([]);
  hub.stop();
  expect((await converted("acme/tiny@v2", { to })).said).toContain("cached copy");
  vi.stubEnv("HF_HUB_OFFLINE", "1");
  expect(digest((await converted(`acme/tiny@${COMMIT}`, { to })).path)).toEqual(expected);
  expect(await refused("not-found", "acme/tiny")).toContain("HF_HUB_OFFLINE");
});

test("--assets from the Hub fetches no weights, into HF_HUB_CACHE", async () => {
  const hub = await startTiny();
  const cache = scratch();
  vi.stubEnv("HF_HUB_CACHE", cache);
  const { path } = await converted(fixture("megatron/llama_dist_tp2_pp2"), { to: "hf", assets: "acme/tiny" });
  expect(readdirSync(path)).toContain("tokenizer.json");
  expect(hub.fetched()).not.toContain("model.safetensors");
  expect(readdirSync(cache)).toEqual(["models--acme--tiny"]);
});

test("the token comes from HF_TOKEN or from the file that `hf auth login` saves, and stays with the Hub", async () => {
  const hub = await startTiny();
  hub.token = "hf_secret";
  expect(await refused("hub", "acme/tiny")).toContain("set HF_TOKEN");
  writeFileSync(join(hub.home, "token"), "hf_secret\n");
  for (const stream of [true, false]) expect((await converted("acme/tiny", { to, stream })).ok).toBe(true);
  expect(hub.tokensElsewhere).toBe(0);
  vi.stubEnv("HF_TOKEN", "hf_sec\nret");
  expect(await refused("hub", "acme/tiny")).not.toContain("hf_sec");
  vi.stubEnv("HF_TOKEN", "hf_wrong");
  expect(await refused("hub", "acme/tiny")).toContain("has access");
});

test("a download that fails over Xet carries on over HTTP", async () => {
  const hub = await startTiny();
  hub.xetHash = "0".repeat(64);
  expect(await bytesFrom("acme/tiny")).toEqual(await bytesFrom(LLAMA));
  expect(hub.weightBytes()).toBe(1 + WEIGHTS.length); // The Xet client asks for one byte first.
});

test("with the Hub gone, what inspect cached is not taken for the model", async () => {
  const hub = await startTiny();
  await inspect("acme/tiny");
  hub.stop();
  await expect(inspect("acme/tiny")).rejects.toThrow("cached without weights");
});

test("each refusal has its own message, and is not asked for again", async () => {
  const hub = await startTiny();
  expect(await refused("not-found", "acme/absent")).toContain("no such repository");
  expect(await refused("not-found", "acme/tiny@v9")).toContain("names a revision");
  // Anyone may list a gated repository.
  hub.mischief = (answer, { name }) =>
    name === "api" ? answer : refusing(401, { "x-error-code": "GatedRepo" });
  expect(await refused("hub", "acme/tiny")).toContain("acme/tiny is gated");
  const asked = hub.served.filter(({ name }) => name !== "api");
  expect(asked).toHaveLength(hub.fetched().length);
  hub.token = "hf_secret";
  expect(await refused("hub", "acme/tiny")).toContain("If it is private");
});

test.each([
  ["model.safetensors", "SHA-256"],
  ["config.json", "SHA-1"],
])("a corrupt %s stays out of the cache", async (victim, hash) => {
  const hub = await startTiny();
  hub.mischief = (answer, { name }) =>
    name === victim ? { ...answer, body: Buffer.from(answer.body).reverse() } : answer;
  expect(await refused("hub", "acme/tiny")).toContain(
    `${victim} of acme/tiny arrived twice with the wrong ${hash}`,
  );
  hub.mischief = (answer) => answer;
  expect(await bytesFrom("acme/tiny")).toEqual(await bytesFrom(LLAMA));
});

test("a server that misbehaves at random is outlasted", async () => {
  const hub = await startTiny();
  vi.stubEnv("HF_HUB_DOWNLOAD_TIMEOUT", "0.1");
  const [expected, kinds, met] = [await bytesFrom(LLAMA), Object.entries(MISCHIEF), new Set<string>()];
  for (let seed = 0; seed < 6; seed++) {
    vi.stubEnv("HF_HOME", scratch());
    // Requests overlap, so each file has its own dice.
    const dice = new Map(
      ["api", ...readdirSync(LLAMA)].map((name, i) => [name, seeded(7919 * (20 * seed + i))]),
    );
    hub.mischief = (answer, request) => {
      const [kind, misbehave] = kinds[dice.get(request.name)?.(2.5 * kinds.length) ?? 0] ?? [];
      if (kind) met.add(kind);
      return misbehave?.(answer, request) ?? answer;
    };
    expect(await bytesFrom("acme/tiny", { stream: seed % 2 === 0 })).toEqual(expected);
  }
  expect(met.size).toBeGreaterThan(10);
});

const BREAKING = ["stalls", "drops"];
const PASSABLE = [...BREAKING, "ignores Range", "ignores Range, unmeasured", "grants half"];

test.each(Object.entries(MISCHIEF))(
  "a server that always %s gives right bytes or an error",
  async (kind, misbehave) => {
    const hub = await startTiny();
    if (kind === "stalls") vi.stubEnv("HF_HUB_DOWNLOAD_TIMEOUT", "0.1");
    const isSpared = (answer: Answer) => BREAKING.includes(kind) && answer.body.length < WEIGHTS.length / 3;
    hub.mischief = (answer, request) =>
      isWeights(request.name) && !isSpared(answer) ? misbehave(answer, request) : answer;
    if (PASSABLE.includes(kind))
      expect(await bytesFrom("acme/tiny", { stream: true })).toEqual(await bytesFrom(LLAMA));
    else
      expect(await refused("hub", "acme/tiny", { to, stream: true })).toContain(
        "model.safetensors of acme/tiny",
      );
    // A broken connection is taken up where it stopped.
    if (kind === "drops") expect(hub.weightBytes()).toBeLessThan(1.3 * WEIGHTS.length);
  },
);

test("Retry-After is honoured, and an expired URL is asked for anew", async () => {
  const hub = await startTiny();
  const times: number[] = [];
  hub.mischief = (answer, { name }) => {
    if (!isWeights(name)) return answer;
    hub.signature++;
    return times.push(Date.now()) === 1 ? refusing(429, { "retry-after": "0.2" }) : answer;
  };
  expect(await bytesFrom("acme/tiny", { stream: true })).toEqual(await bytesFrom(LLAMA));
  expect(times[1] - times[0]).toBeGreaterThanOrEqual(200);
});

test.each([
  ["a stalled listing", "api", false, MISCHIEF.stalls],
  ["a stalled download", "model.safetensors", false, MISCHIEF.stalls],
  ["native threads that wait for a range", "model.safetensors", true, MISCHIEF.stalls],
  ["a long back-off", "model.safetensors", true, () => refusing(429, { "retry-after": "500" })],
])("an abort ends %s", async (_, victim, stream, misbehave) => {
  const hub = await startTiny();
  vi.stubEnv("HF_HUB_DOWNLOAD_TIMEOUT", "500"); // Longer than a test may take.
  const stop = new AbortController();
  hub.mischief = (answer, { name }) => {
    if (name !== victim || (stream && answer.body.length < WEIGHTS.length / 2)) return answer;
    setTimeout(() => stop.abort(), 20);
    return misbehave(answer);
  };
  await refused("aborted", "acme/tiny", { to, stream, signal: stop.signal });
});

test("a download is left alone while its process lives, and carried on after a kill", async () => {
  const hub = await startTiny();
  const blobs = join(hub.home, "hub/models--acme--tiny/blobs");
  const partialSizes = () =>
    blobsOf(hub).flatMap((name) =>
      name.startsWith(`${sha256(WEIGHTS)}.`) ? statSync(join(blobs, name)).size : [],
    );
  const half = WEIGHTS.length >> 1;
  hub.mischief = (answer, { name }) => (isWeights(name) ? MISCHIEF.stalls(answer) : answer);
  const { child, exit } = startConverting();
  await vi.waitFor(() => expect(partialSizes()).toEqual([half]), { timeout: 60_000, interval: 10 });

  hub.mischief = (answer) => answer;
  const expected = await bytesFrom(LLAMA);
  expect(await bytesFrom("acme/tiny")).toEqual(expected);
  expect(partialSizes()).toEqual([half]);

  child.kill("SIGKILL");
  await exit;
  rmSync(join(blobs, sha256(WEIGHTS)));
  hub.served = [];
  expect(await bytesFrom("acme/tiny")).toEqual(expected);
  expect([hub.weightBytes(), partialSizes()]).toEqual([WEIGHTS.length - half, []]);
});

test("two jobs may fill one cache at once, and inspect then needs no weights", async () => {
  const hub = await startTiny();
  const expected = await bytesFrom(LLAMA);
  expect(await Promise.all([bytesFrom("acme/tiny"), bytesFrom("acme/tiny")])).toEqual([expected, expected]);
  expect(blobsOf(hub)).toHaveLength(readdirSync(LLAMA).length);
  hub.served = [];
  await inspect("acme/tiny");
  expect(hub.fetched()).toEqual([]);
});

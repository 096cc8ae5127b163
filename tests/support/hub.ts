// A Hub on loopback. Like the real one, it sends weights on to signed URLs at another origin.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { onTestFinished, vi } from "vitest";
import { scratch } from "./files.js";

export const COMMIT = "c0ffee".padEnd(40, "0");
export const sha256 = (bytes: Buffer) => createHash("sha256").update(bytes).digest("hex");
const gitName = (bytes: Buffer) =>
  createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
export const isWeights = (name: string) => /\.(safetensors|bin|pt|distcp|onnx_data)$/.test(name);
const PAGE = 4;

export interface Answer {
  status: number;
  headers: Record<string, string | number>;
  body: Buffer;
  /** What happens after `body`, in place of a clean end. */
  ending?: "stall" | "drop";
}

/** `whole` is the file that was asked for. */
export type Mischief = (answer: Answer, request: { name: string; whole: Buffer; first: number }) => Answer;

const half = ({ body }: Answer) => body.subarray(0, body.length >> 1);
const without = ({ headers }: Answer, name: string) =>
  Object.fromEntries(Object.entries(headers).filter(([key]) => key !== name));
export const refusing = (status: number, headers = {}): Answer => ({
  status,
  headers,
  body: Buffer.from("no"),
});

function part(whole: Buffer, first: number, end: number): Answer {
  const headers = {
    "content-length": end - first,
    "content-range": `bytes ${first}-${end - 1}/${whole.length}`,
  };
  return { status: 206, headers, body: whole.subarray(first, end) };
}

export const MISCHIEF = {
  stalls: (answer) => ({ ...answer, body: half(answer), ending: "stall" }),
  drops: (answer) => ({ ...answer, body: half(answer), ending: "drop" }),
  "ends early": (answer) => ({ ...answer, headers: without(answer, "content-length"), body: half(answer) }),
  "sends too much": (answer) => ({
    ...answer,
    headers: without(answer, "content-length"),
    body: Buffer.concat([Buffer.from("?"), answer.body]),
  }),
  "ignores Range": (_, { whole }) => ({
    status: 200,
    headers: { "content-length": whole.length },
    body: whole,
  }),
  "ignores Range, unmeasured": (_, { whole }) => ({ status: 200, headers: {}, body: whole }),
  "calls a range the whole": ({ body }) => ({ status: 200, headers: {}, body }),
  "sends a wrong range": ({ body }, { whole, first }) =>
    part(whole, first ? first - 1 : 1, first + body.length),
  "grants half": ({ body }, { whole, first }) => part(whole, first, first + Math.ceil(body.length / 2)),
  "sends a login page": () => refusing(200),
  429: () => refusing(429, { "retry-after": "0" }),
  500: () => refusing(500),
  503: () => refusing(503),
} satisfies Record<string, Mischief>;

function send(response: ServerResponse, { status, headers, body, ending }: Answer) {
  response.writeHead(status, headers);
  if (ending) response.write(body, () => ending === "drop" && response.destroy());
  else response.end(body);
}

async function listen(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  const stop = () => server.close().closeAllConnections();
  onTestFinished(stop);
  return { origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, stop };
}

function filesOf(folder: string) {
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" });
  const plain = names.filter((name) => statSync(join(folder, name)).isFile());
  return new Map(plain.map((name) => [name, readFileSync(join(folder, name))]));
}

/** Serves each folder as `acme/<key>`, and points the environment at itself and at an empty cache. */
export async function startHub(folders: Record<string, string>) {
  const repos = new Map(Object.entries(folders).map(([name, folder]) => [name, filesOf(folder)]));
  const hub = {
    repos,
    home: scratch(),
    token: "",
    /** Listed for the weights, though nothing here speaks Xet. */
    xetHash: undefined as string | undefined,
    /** Only URLs that were signed with this are valid. */
    signature: 0,
    /** It sees the API's answers too, under the name "api". */
    mischief: ((answer) => answer) as Mischief,
    served: [] as { name: string; first: number; bytes: number }[],
    tokensElsewhere: 0,
    delayMs: 0,
    mostAtOnce: 0,
    stop: () => {},
    fetched: () => [...new Set(hub.served.map(({ name }) => name))].filter((name) => name !== "api").sort(),
    weightBytes: () =>
      hub.served.reduce((total, { name, bytes }) => total + (isWeights(name) ? bytes : 0), 0),
  };

  let atOnce = 0;
  const serve = (
    request: IncomingMessage,
    response: ServerResponse,
    name: string,
    whole: Buffer,
    headers = {},
  ) => {
    const [first = 0, last] =
      /(\d+)-(\d+)/
        .exec(request.headers.range ?? "")
        ?.slice(1)
        .map(Number) ?? [];
    const right: Answer =
      last === undefined
        ? { status: 200, headers: { "content-length": whole.length }, body: whole }
        : part(whole, first, last + 1);
    const answer = hub.mischief(right, { name, whole, first });
    hub.served.push({ name, first, bytes: answer.body.length });
    hub.mostAtOnce = Math.max(hub.mostAtOnce, ++atOnce);
    const reply = () => {
      atOnce--;
      send(response, { ...answer, headers: { ...answer.headers, ...headers } });
    };
    hub.delayMs ? setTimeout(reply, hub.delayMs) : reply();
  };

  const storage = await listen((request, response) => {
    if (request.headers.authorization) hub.tokensElsewhere++;
    const [, signature, repo, ...path] = (request.url ?? "").split("/");
    const name = decodeURIComponent(path.join("/"));
    if (Number(signature) !== hub.signature) return send(response, refusing(403));
    serve(request, response, name, repos.get(repo)?.get(name) as Buffer);
  });

  const front = await listen((request, response) => {
    const url = new URL(request.url ?? "", front.origin);
    const [, repo, verb, revision, path = ""] =
      /^(?:\/api\/models)?\/acme\/(\w+)\/(\w+)\/(\w+)\/?(.*)/.exec(url.pathname) ?? [];
    const refuse = (status: number, code: string) =>
      send(response, refusing(status, { "x-error-code": code }));
    const json = (body: unknown, headers = {}) =>
      serve(request, response, "api", Buffer.from(JSON.stringify(body)), headers);
    const [files, name] = [repos.get(repo), decodeURIComponent(path)];
    if (hub.token && request.headers.authorization !== `Bearer ${hub.token}`)
      return send(response, refusing(401));
    if (!files) return refuse(404, "RepoNotFound");
    // Only the commit may be used after the first question, since a branch can move.
    if (revision !== COMMIT && !(verb === "revision" && ["main", "v2"].includes(revision)))
      return refuse(404, "RevisionNotFound");
    if (verb === "revision") return json({ id: `acme/${repo}`, sha: COMMIT });
    if (verb === "tree") {
      const start = Number(url.searchParams.get("cursor"));
      const page = [...files].slice(start, start + PAGE).map(([file, bytes]) => ({
        ...{ type: "file", path: file, size: bytes.length, oid: gitName(bytes) },
        ...(isWeights(file) && { lfs: { oid: sha256(bytes), size: bytes.length }, xetHash: hub.xetHash }),
      }));
      const link = `<${front.origin}${url.pathname}?cursor=${start + PAGE}>; rel="next"`;
      return json(page, start + PAGE < files.size ? { link } : {});
    }
    if (!files.has(name)) return refuse(404, "EntryNotFound");
    if (!isWeights(name)) return serve(request, response, name, files.get(name) as Buffer);
    send(response, refusing(302, { location: `${storage.origin}/${hub.signature}/${repo}/${path}` }));
  });
  hub.stop = front.stop;

  for (const name of Object.keys(process.env).filter((key) => /^(HF_|HUGGING|TRANSFORMERS_)/.test(key)))
    vi.stubEnv(name, undefined);
  vi.stubEnv("HF_ENDPOINT", front.origin);
  vi.stubEnv("HF_HOME", hub.home);
  vi.stubEnv("SHARDSMITH_HUB_BACKOFF", "0.0002");
  onTestFinished(() => void vi.unstubAllEnvs());
  return hub;
}

/** Every file in the cache that has bytes of its own. */
export const blobsOf = ({ home }: { home: string }, repo = "tiny") =>
  readdirSync(join(home, `hub/models--acme--${repo}/blobs`));

// A Hub repository as a Folder: pinned to one commit, and downloaded a file at a time as files are asked for.
import { createHash } from "node:crypto";
import { basename } from "node:path";
import { downloadFile, HubApiError, type ListFileEntry, listFiles, modelInfo } from "@huggingface/hub";
import {
  asShardsmithError,
  interrupted,
  messageOf,
  present,
  ShardsmithError,
  systemCode,
} from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import { DiskFolder, type Entry, Folder, staysInside } from "./folder.js";
import { COMMIT, RepoCache } from "./hub-cache.js";
import { type HubSettings, hubSettings } from "./hub-settings.js";

interface Remote {
  readonly repo: string;
  readonly label: string;
  readonly settings: HubSettings;
  readonly supervision: Supervision;
  readonly cache: RepoCache;
}

export async function openHubFolder(
  repo: string,
  revision: string,
  supervision: Supervision,
  notices: string[],
): Promise<Folder> {
  const label = revision === "main" ? repo : `${repo}@${revision}`;
  if (!staysInside(revision)) throw new ShardsmithError("bad-option", `${revision} is not a revision.`);
  const settings = await hubSettings();
  const remote = { repo, label, settings, supervision, cache: new RepoCache(settings.cache, repo) };
  const snapshot = await remote.cache.findSnapshot(revision);

  if (settings.offline) {
    if (snapshot) return new DiskFolder(label, snapshot, basename(snapshot));
    throw new ShardsmithError(
      "not-found",
      `${label} is not a folder or a file, and is not in the Hub cache. Unset HF_HUB_OFFLINE to download it.`,
    );
  }
  try {
    const { commit, files } = await listRepository(remote, revision);
    await remote.cache.recordRevision(revision, commit);
    return new HubFolder(remote, commit, files);
  } catch (error) {
    const unreachable = !(error instanceof HubApiError) || error.statusCode >= 500;
    if (!snapshot || !unreachable || supervision.signal?.aborted) throw explain(error, remote);
    notices.push(
      `The Hub could not be asked about ${label} (${causeOf(error)}), so the cached copy is used.`,
    );
    return new DiskFolder(label, snapshot, basename(snapshot));
  }
}

async function listRepository(
  remote: Remote,
  revision: string,
): Promise<{ commit: string; files: ListFileEntry[] }> {
  const { client, end } = connect(remote);
  try {
    const { sha } = await modelInfo({ ...client, name: remote.repo, revision, additionalFields: ["sha"] });
    if (!COMMIT.test(sha)) throw new Error("its answer names no commit");
    const files: ListFileEntry[] = [];
    for await (const entry of listFiles({ ...client, repo: client.repo, revision: sha, recursive: true })) {
      if (entry.type === "file" && staysInside(entry.path)) files.push(entry);
    }
    return { commit: sha, files };
  } finally {
    end();
  }
}

class HubFolder extends Folder {
  constructor(
    private readonly remote: Remote,
    override readonly commit: string,
    private readonly listing: readonly ListFileEntry[],
  ) {
    super(remote.label, remote.cache.snapshot(commit), commit);
  }

  protected readEntries(folder: string): Promise<Entry[]> {
    const prefix = folder === "" ? "" : `${folder}/`;
    const entries = new Map<string, Entry>();
    for (const { path, size } of this.listing.filter((file) => file.path.startsWith(prefix))) {
      const name = prefix + path.slice(prefix.length).split("/")[0];
      entries.set(name, { name, size, isFolder: name !== path });
    }
    return Promise.resolve([...entries.values()]);
  }

  protected async fetch(name: string): Promise<void> {
    const entry = present(this.listing.find((file) => file.path === name));
    const hash = entry.lfs?.oid ?? entry.oid ?? "";
    try {
      if (!/^\w+$/.test(hash)) throw new Error(`it lists ${name} without a hash`);
      await this.remote.cache.ensure(this.commit, { name, hash, size: entry.size }, () =>
        this.download(entry),
      );
    } catch (error) {
      throw explain(error, this.remote);
    }
  }

  /** Yields a file's bytes, and throws at the end unless they are the ones listed. */
  private async *download({ path, size, lfs, xetHash }: ListFileEntry): AsyncGenerator<Uint8Array> {
    if (size === 0) return;
    const { client, keepAlive, end } = connect(this.remote);
    try {
      const { repo, settings } = this.remote;
      // Plain HTTP needs nothing that the listing lacks. That saves a request, which some mirrors answer badly.
      const url = `${settings.endpoint}/${repo}/resolve/${this.commit}/${path.split("/").map(encodeURIComponent).join("/")}`;
      const downloadInfo = settings.xet && xetHash ? undefined : { url, size, etag: "" };
      const blob = await downloadFile({ ...client, path, revision: this.commit, downloadInfo });
      if (!blob) throw new Error(`it lists ${path} but does not serve it`);
      const sha256 = createHash("sha256");
      let bytesDone = 0;
      for await (const bytes of blob.stream()) {
        keepAlive();
        sha256.update(bytes);
        bytesDone += bytes.length;
        this.remote.supervision.onProgress?.({ phase: "download", item: path, bytesDone, bytesTotal: size });
        yield bytes;
      }
      if (bytesDone !== size) throw new Error(`${path} arrived with ${bytesDone} of ${size} bytes`);
      if (lfs && sha256.digest("hex") !== lfs.oid) throw new Error(`${path} arrived with the wrong SHA-256`);
    } finally {
      end();
    }
  }
}

interface Connection {
  readonly client: { repo: { type: "model"; name: string }; hubUrl: string; fetch: typeof fetch };
  keepAlive(): void;
  end(): void;
}

/** The client's parameters for one exchange, which ends when the caller aborts or the Hub falls silent. */
function connect({ repo, settings, supervision }: Remote): Connection {
  const silence = new AbortController();
  const timer = setTimeout(() => silence.abort(new Error("no answer in time")), settings.timeoutMs);
  const signal = AbortSignal.any(
    supervision.signal ? [silence.signal, supervision.signal] : [silence.signal],
  );
  // The token is added here, not by the client: so it goes to the Hub's own host alone, in any form it has.
  const request: typeof fetch = (url, init) => {
    const headers = new Headers(init?.headers);
    const toHub =
      new URL(url instanceof Request ? url.url : url).origin === new URL(settings.endpoint).origin;
    if (settings.token && toHub) headers.set("Authorization", `Bearer ${settings.token}`);
    timer.refresh();
    return fetch(url, { ...init, headers, signal });
  };
  return {
    client: { repo: { type: "model", name: repo }, hubUrl: settings.endpoint, fetch: request },
    keepAlive: () => timer.refresh(),
    end: () => clearTimeout(timer),
  };
}

function causeOf(error: unknown): string {
  return messageOf(error instanceof Error && error.cause ? error.cause : error);
}

function explain(error: unknown, { label, settings, supervision }: Remote): ShardsmithError {
  if (supervision.signal?.aborted) return interrupted();
  if (error instanceof ShardsmithError || systemCode(error)) return asShardsmithError(error);
  const status = error instanceof HubApiError ? error.statusCode : undefined;
  if (status === 401 || status === 403 || status === 404) {
    const access = settings.token ? "check that your token has access to it" : "set HF_TOKEN";
    return new ShardsmithError(
      status === 404 ? "not-found" : "hub",
      `${label} is not a folder or a file here, and the Hub does not serve it (HTTP ${status}). ` +
        `Check the name and revision. If it is private or gated, ${access}.`,
    );
  }
  return new ShardsmithError(
    "hub",
    `${label} is not a folder or a file here, and fetching it from ${settings.endpoint} failed: ` +
      `${causeOf(error)}. Check the path or the connection, and try again.`,
  );
}

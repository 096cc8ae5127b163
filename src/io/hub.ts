// A Hub repository as a Folder, pinned to one commit. A file is downloaded when it is asked for, or read by ranges.
import { readdir } from "node:fs/promises";
import { basename, join } from "node:path";
import { type ListFileEntry, listFiles, modelInfo } from "@huggingface/hub";
import { limiter } from "../base/collections.js";
import { messageOf, present, ShardsmithError } from "../base/errors.js";
import { isCount } from "../base/values.js";
import { BlockCache, type FetchRange } from "./blocks.js";
import { type LocalFile, localFile } from "./files.js";
import { DiskFolder, type Entry, Folder, staysInside } from "./folder.js";
import { COMMIT, RepoCache } from "./hub-cache.js";
import { HubClient } from "./hub-client.js";
import { downloadBlob } from "./hub-download.js";
import { Unreachable } from "./hub-errors.js";
import { HubFile } from "./hub-file.js";
import { hubSettings } from "./hub-settings.js";
import type { Access } from "./locate.js";
import { RemoteBytes } from "./remote.js";

/** Files that may hold weights. Others go to the cache even when weights do not, unless they are large. */
const WEIGHTS = /\.(safetensors|bin|pt|pth|ckpt|distcp|onnx|onnx_data|data)$/i;
const LARGEST_SMALL_FILE = 128 << 20;
const DOWNLOADS_AT_ONCE = 4;
const ATTEMPTS_WITH_A_COPY = 3;

interface Repository {
  readonly repo: string;
  readonly client: HubClient;
  readonly cache: RepoCache;
  readonly access: Access;
}

export async function openHubFolder(
  repo: string,
  revision: string,
  access: Access,
  notices: string[],
): Promise<Folder> {
  const label = revision === "main" ? repo : `${repo}@${revision}`;
  if (!staysInside(revision)) throw new ShardsmithError("bad-option", `${revision} is not a revision.`);
  const settings = await hubSettings();
  const cache = new RepoCache(settings.cache, repo);
  const snapshot = await cache.findSnapshot(revision);
  // `inspect` and `--stream` leave a snapshot without weights, and a message about what it lacks should say so.
  const holdsWeights =
    snapshot && (await readdir(snapshot, { recursive: true })).some((name) => WEIGHTS.test(name));
  const copy =
    snapshot &&
    new DiskFolder(holdsWeights ? label : `${label} (cached without weights)`, snapshot, basename(snapshot));

  if (settings.offline) {
    if (copy) return copy;
    throw new ShardsmithError(
      "not-found",
      `${label} is not a folder or a file, and is not in the Hub cache. Unset HF_HUB_OFFLINE to download it.`,
    );
  }
  const client = new HubClient(label, settings, access.signal);
  try {
    const { commit, files } = await listRepository(
      client,
      repo,
      revision,
      holdsWeights ? ATTEMPTS_WITH_A_COPY : undefined,
    );
    await cache.recordRevision(revision, commit);
    return new HubFolder({ repo, client, cache, access }, commit, files);
  } catch (error) {
    if (!copy || !(error instanceof Unreachable)) throw error;
    notices.push(`The Hub could not be asked about ${label} (${error.reason}), so the cached copy is used.`);
    return copy;
  }
}

async function listRepository(
  client: HubClient,
  name: string,
  revision: string,
  attempts: number | undefined,
): Promise<{ commit: string; files: Map<string, ListFileEntry> }> {
  const api = { hubUrl: client.settings.endpoint, fetch: client.jsonFetcher(attempts) };
  try {
    const { sha } = await modelInfo({ ...api, name, revision, additionalFields: ["sha"] });
    if (!COMMIT.test(sha)) throw new Error("its answer names no commit");
    const files = new Map<string, ListFileEntry>();
    const repo = { type: "model", name } as const;
    for await (const entry of listFiles({ ...api, repo, revision: sha, recursive: true })) {
      if (entry.type === "file" && staysInside(entry.path) && isCount(entry.size))
        files.set(entry.path, entry);
    }
    return { commit: sha, files };
  } catch (error) {
    if (error instanceof ShardsmithError) throw error;
    throw new Unreachable(client.label, client.settings.endpoint, messageOf(error));
  }
}

class HubFolder extends Folder {
  private readonly blocks = new BlockCache();
  private readonly inTurn = limiter(DOWNLOADS_AT_ONCE);

  constructor(
    private readonly repository: Repository,
    override readonly commit: string,
    private readonly listing: ReadonlyMap<string, ListFileEntry>,
  ) {
    super(repository.client.label, repository.cache.snapshot(commit), commit);
  }

  protected readEntries(folder: string): Promise<Entry[]> {
    const prefix = folder === "" ? "" : `${folder}/`;
    const entries = new Map<string, Entry>();
    for (const { path, size } of this.listing.values()) {
      if (!path.startsWith(prefix)) continue;
      const name = prefix + path.slice(prefix.length).split("/")[0];
      entries.set(name, { name, size, isFolder: name !== path });
    }
    return Promise.resolve([...entries.values()]);
  }

  protected async open(name: string): Promise<LocalFile> {
    const { repo, client, cache, access } = this.repository;
    const file = new HubFile(client, repo, this.commit, present(this.listing.get(name)));
    const [path, { size }] = [join(this.path, name), file];
    const staysRemote = access.stream && (WEIGHTS.test(name) || size > LARGEST_SMALL_FILE);
    if (staysRemote && !(await cache.has(this.commit, file))) {
      const fetch: FetchRange = (offset, length, stop) => file.range(offset, length, stop);
      return { name, path: file.subject, size, remote: new RemoteBytes(size, fetch, this.blocks) };
    }
    await cache.ensure(this.commit, file, (blob) => this.inTurn(() => downloadBlob(file, blob, access)));
    return localFile(path, name);
  }
}

// The bytes of one file on the Hub, whole or by ranges. An answer counts only for the bytes that it proves to be.
import { createHash, type Hash } from "node:crypto";
import { downloadFile, type ListFileEntry } from "@huggingface/hub";
import { ShardsmithError } from "../base/errors.js";
import type { Address, Exchange, HubClient } from "./hub-client.js";
import { Fault } from "./hub-errors.js";

/** How much is read and thrown away to reach a range, if a server ignores `Range`. */
const MOST_SKIPPED_BYTES = 64 << 20;

/** What a response holds: `length` bytes from `start`. Unless it `isSure`, only its end can show that. */
interface Span {
  readonly start: number;
  readonly length: number;
  readonly isSure: boolean;
}

export class HubFile {
  readonly name: string;
  readonly size: number;
  /** SHA-256 of a large file's bytes, or else git's name for the blob. */
  readonly hash: string;
  private readonly url: string;
  /** Where the Hub last sent us. Going there directly halves the requests, and spares the rate limit. */
  private shortcut: Address | undefined;

  constructor(
    private readonly client: HubClient,
    private readonly repo: string,
    private readonly commit: string,
    private readonly entry: ListFileEntry,
  ) {
    [this.name, this.size, this.hash] = [entry.path, entry.size, entry.lfs?.oid ?? entry.oid ?? ""];
    if (!/^[0-9a-f]{40,64}$/.test(this.hash))
      throw new ShardsmithError("hub", `The Hub lists ${this.subject} without a hash.`);
    const path = this.name.split("/").map(encodeURIComponent).join("/");
    this.url = `${client.settings.endpoint}/${repo}/resolve/${commit}/${path}`;
  }

  get subject(): string {
    return `${this.name} of ${this.client.label}`;
  }

  get hashName(): string {
    return this.hash.length === 64 ? "SHA-256" : "SHA-1";
  }

  /** Gives `hash` once it is fed the file's bytes. */
  startHash(): Hash {
    return this.hash.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${this.size}\0`);
  }

  async range(offset: number, length: number, stop?: AbortController): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    let done = 0;
    const attempt = async (exchange: Exchange): Promise<void> => {
      while (done < length) {
        const { span, chunks } = await this.open(exchange, offset + done, offset + length);
        if ((span.isSure ? offset + done - span.start : span.length) > MOST_SKIPPED_BYTES)
          throw new Fault("the server ignores Range, which --stream, --dry-run and inspect need");
        for await (const chunk of chunks) {
          bytes.set(chunk, done);
          done += chunk.length;
          exchange.advanced();
        }
      }
    };
    if (length > 0) await this.client.persist(this.subject, attempt, { stop });
    return bytes;
  }

  /** Hands the bytes from `start` on to `take`, in order and once each. The caller checks their hash. */
  async download(start: number, take: (chunk: Uint8Array) => Promise<void>): Promise<void> {
    let done = start;
    await this.client.persist(this.subject, async (exchange) => {
      const overXet = this.client.settings.xet && this.entry.xetHash && exchange.number === 0;
      while (done < this.size) {
        const chunks = overXet
          ? exchange.receive(this.xetChunks(exchange, done))
          : (await this.open(exchange, done, this.size)).chunks;
        for await (const chunk of chunks) {
          await take(chunk);
          done += chunk.length;
          exchange.advanced();
        }
        if (overXet && done < this.size) throw new Fault("it arrived cut short");
      }
    });
  }

  /** Whatever goes wrong here, the next attempt carries on over plain HTTP. */
  private async *xetChunks(exchange: Exchange, start: number): AsyncGenerator<Uint8Array> {
    const blob = await downloadFile({
      repo: { type: "model", name: this.repo },
      hubUrl: this.client.settings.endpoint,
      revision: this.commit,
      path: this.name,
      fetch: async (url, init) => (await exchange.get(String(url), new Headers(init?.headers))).response,
    });
    if (blob) yield* blob.slice(start).stream();
  }

  /** The chunks start at `from`. They may stop before `to`, if the server grants only so much at a time. */
  private async open(
    exchange: Exchange,
    from: number,
    to: number,
  ): Promise<{ span: Span; chunks: AsyncIterable<Uint8Array> }> {
    const headers = new Headers({ "accept-encoding": "identity" });
    if (to - from < this.size) headers.set("range", `bytes=${from}-${to - 1}`);
    try {
      const { response, address } = await exchange.get(this.url, headers, this.shortcut);
      const span = spanOf(response, from, to, this.size);
      this.shortcut = address;
      return { span, chunks: clip(exchange.receive(response.body), span, from, to) };
    } catch (error) {
      this.shortcut = undefined;
      throw error;
    }
  }
}

function spanOf({ status, headers }: Response, from: number, to: number, size: number): Span {
  const isEncoded = (headers.get("content-encoding") ?? "identity") !== "identity";
  const [range, stated] = [headers.get("content-range"), isEncoded ? null : headers.get("content-length")];
  const [first = -1, last = -1, total] =
    /^bytes (\d+)-(\d+)\/(\d+)$/
      .exec(range ?? "")
      ?.slice(1)
      .map(Number) ?? [];
  const isAskedFor = first === from && last >= first && last < to && total === size && !isEncoded;
  if (status !== 200 && !(status === 206 && isAskedFor))
    throw new Fault(
      `bytes ${from}-${to - 1}/${size} were answered with HTTP ${status} and ${range ?? "no range"}`,
    );
  const [start, length] = status === 200 ? [0, size] : [first, last - first + 1];
  if (stated !== null && Number(stated) !== length)
    throw new Fault(`${stated} bytes were offered in place of ${length}`);
  return { start, length, isSure: stated !== null };
}

/**
 * The part of a body from `from` to `to`. Throws if the body is not as long as its span.
 * One of unstated length is held back until its end, unless it is a large download, which has its hash.
 */
async function* clip(
  body: AsyncIterable<Uint8Array>,
  { start, length, isSure }: Span,
  from: number,
  to: number,
): AsyncGenerator<Uint8Array> {
  const withheld: Uint8Array[] = [];
  let position = start;
  for await (const chunk of body) {
    const wanted = chunk.subarray(Math.max(0, from - position), Math.max(0, to - position));
    position += chunk.length;
    if (position > start + length) throw new Fault(`more than the ${length} bytes expected arrived`);
    if (wanted.length === 0) continue;
    if (isSure || length > MOST_SKIPPED_BYTES) yield wanted;
    else withheld.push(wanted);
    if (isSure && position >= to && to < start + length) return;
  }
  if (position < start + length) throw new Fault(`${position - start} of ${length} bytes arrived`);
  yield* withheld;
}

// HTTP to the Hub: who gets the token, how long silence may last, and when to try again.
import { setTimeout as sleep } from "node:timers/promises";
import { limiter } from "../base/collections.js";
import { ShardsmithError, throwIfAborted } from "../base/errors.js";
import { causeOf, Fault, mayPass, refusal, requestedWaitMs, Unreachable } from "./hub-errors.js";
import type { HubSettings } from "./hub-settings.js";

/** In a row, without a byte gained. Each wait is twice the last. */
const MOST_ATTEMPTS = 8;
const LONGEST_WAIT_MS = 10 * 60_000;
const MOST_REDIRECTS = 10;
const MOST_CONNECTIONS = 32;
const NO_SUCH_SERVER = /ENOTFOUND|EAI_AGAIN|ECONNREFUSED|ENETUNREACH|certificate/i;

/** Where a request ended up. `trusted` holds while no redirect has left the Hub's origin. */
export interface Address {
  readonly url: string;
  readonly trusted: boolean;
}

/** One attempt. It ends when the caller aborts or the server falls silent. */
export interface Exchange {
  readonly number: number;
  /** Follows redirects, and gives only a success. `shortcut` is where `url` led before. */
  get(url: string, headers: Headers, shortcut?: Address): Promise<{ response: Response; address: Address }>;
  /** The chunks of a body. */
  receive(body: AsyncIterable<Uint8Array> | null): AsyncGenerator<Uint8Array>;
  /** Bytes were gained for good, so the attempts are counted afresh. */
  advanced(): void;
}

interface Persistence {
  /** Ends this one call. */
  readonly stop?: AbortController | undefined;
  readonly attempts?: number | undefined;
}

export class HubClient {
  private readonly withConnection = limiter(MOST_CONNECTIONS);
  private readonly running = new Set<AbortController>();
  private hasAnswered = false;
  /** A rate limit is on the client, so every request keeps to it. */
  private quietUntil = 0;

  constructor(
    readonly label: string,
    readonly settings: HubSettings,
    private readonly signal: AbortSignal | undefined,
  ) {
    if (/[^!-~]/.test(settings.token ?? ""))
      throw new ShardsmithError("hub", "The Hub token holds spaces or other characters that no token has.");
  }

  /** Repeats `attempt` while it throws a `Fault`. */
  async persist<T>(
    subject: string,
    attempt: (exchange: Exchange) => Promise<T>,
    { stop = new AbortController(), attempts = MOST_ATTEMPTS }: Persistence = {},
  ): Promise<T> {
    throwIfAborted(this.signal);
    this.watch(stop);
    let failures = 0;
    try {
      for (let number = 0; ; number++) {
        try {
          return await this.withConnection(() =>
            this.exchange(attempt, stop.signal, { number, advanced: () => (failures = 0) }),
          );
        } catch (error) {
          throwIfAborted(stop.signal);
          if (!(error instanceof Fault)) throw error;
          // A mistyped path on a machine without a network should not cost half a minute.
          const isHopeless = !this.hasAnswered && NO_SUCH_SERVER.test(error.message);
          if (isHopeless || ++failures >= attempts || error.waitMs > LONGEST_WAIT_MS)
            throw new Unreachable(subject, this.settings.endpoint, error.message);
          this.quietUntil = Math.max(this.quietUntil, Date.now() + error.waitMs);
          // The jitter keeps a cluster's workers from coming back together.
          await pause(this.settings.backoffMs * 2 ** (failures - 1) * (1 + Math.random() / 4), stop.signal);
        }
      }
    } finally {
      this.unwatch(stop);
    }
  }

  /** A `fetch` for the Hub's API, whose answers are whole JSON documents. */
  jsonFetcher(attempts: number | undefined): typeof fetch {
    const subject = `${this.label}, which is not a folder or a file here,`;
    return (url, init) =>
      this.persist(subject, (exchange) => getJson(exchange, String(url), new Headers(init?.headers)), {
        attempts,
      });
  }

  private async exchange<T>(
    attempt: (exchange: Exchange) => Promise<T>,
    stop: AbortSignal,
    counting: Pick<Exchange, "number" | "advanced">,
  ): Promise<T> {
    while (Date.now() < this.quietUntil) await pause(this.quietUntil - Date.now(), stop);
    throwIfAborted(stop);
    const connection = new AbortController();
    const hangUp = (): void => connection.abort(new Error("no answer in time"));
    const silence = setTimeout(hangUp, this.settings.timeoutMs);
    stop.addEventListener("abort", hangUp);
    try {
      return await attempt({
        ...counting,
        get: (url, headers, shortcut) => this.get(url, headers, shortcut, connection.signal),
        async *receive(body) {
          try {
            for await (const chunk of body ?? []) {
              silence.refresh();
              yield chunk;
            }
          } catch (error) {
            throw new Fault(causeOf(error));
          }
        },
      });
    } finally {
      clearTimeout(silence);
      stop.removeEventListener("abort", hangUp);
      hangUp(); // An unread body would keep its connection.
    }
  }

  private async get(
    url: string,
    headers: Headers,
    shortcut: Address | undefined,
    signal: AbortSignal,
  ): Promise<{ response: Response; address: Address }> {
    const { endpoint, token } = this.settings;
    const isHub = (target: string): boolean => new URL(target).origin === new URL(endpoint).origin;
    let address = shortcut ?? { url, trusted: isHub(url) };
    for (let hops = 0; hops <= MOST_REDIRECTS; hops++) {
      // Only the Xet client brings a credential of its own, which is for the URL that it names.
      const sent = new Headers(headers);
      if (address.url !== url) sent.delete("authorization");
      if (token && address.trusted) sent.set("authorization", `Bearer ${token}`);
      const response = await fetch(address.url, { headers: sent, redirect: "manual", signal }).catch(
        (error) => Promise.reject(new Fault(causeOf(error))),
      );
      this.hasAnswered = true;
      if (response.ok) return { response, address };
      await response.body?.cancel().catch(() => undefined);
      const location = response.status < 400 && response.headers.get("location");
      if (!location || !URL.canParse(location, address.url))
        throw this.failure(response, address.url !== url);
      const next = new URL(location, address.url).href;
      address = { url: next, trusted: address.trusted && isHub(next) };
    }
    throw new Fault("it redirects without end");
  }

  private failure(response: Response, wasRedirected: boolean): Error {
    const { status, headers } = response;
    // A signed URL expires, and the next attempt asks the Hub for a new one.
    const mayHaveExpired = wasRedirected && !headers.has("x-error-code");
    return mayPass(status) || mayHaveExpired
      ? new Fault(`HTTP ${status}`, requestedWaitMs(headers))
      : refusal(response, this.label, this.settings.token !== undefined);
  }

  // The caller's signal gets one listener, however many requests run, and none once they are over.
  private readonly abortAll = (): void => {
    for (const stop of this.running) stop.abort();
  };

  private watch(stop: AbortController): void {
    this.running.add(stop);
    this.signal?.addEventListener("abort", this.abortAll);
  }

  private unwatch(stop: AbortController): void {
    this.running.delete(stop);
    if (this.running.size === 0) this.signal?.removeEventListener("abort", this.abortAll);
  }
}

async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => throwIfAborted(signal));
}

async function getJson(exchange: Exchange, url: string, headers: Headers): Promise<Response> {
  const { response } = await exchange.get(url, headers);
  const chunks: Uint8Array[] = [];
  for await (const chunk of exchange.receive(response.body)) chunks.push(chunk);
  const text = Buffer.concat(chunks).toString();
  try {
    JSON.parse(text);
  } catch {
    throw new Fault("its answer is not JSON");
  }
  return new Response(text, { headers: response.headers });
}

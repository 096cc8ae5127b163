// What the Hub's answers mean: a fault that may pass, or a refusal with a remedy of its own.
import { messageOf, ShardsmithError } from "../base/errors.js";

/** A failure after which another attempt may succeed. */
export class Fault extends Error {
  /** `waitMs` is how long the server asked us to stay away. */
  constructor(
    cause: string,
    readonly waitMs = 0,
  ) {
    super(cause);
  }
}

/** Every attempt failed. */
export class Unreachable extends ShardsmithError {
  constructor(
    subject: string,
    endpoint: string,
    readonly reason: string,
  ) {
    super(
      "hub",
      `Fetching ${subject} from ${endpoint} failed: ${reason}. Check the name or the connection, and try again.`,
    );
  }
}

/** `fetch` says only that it failed, and keeps the reason in `cause`. */
export function causeOf(error: unknown): string {
  const cause = error instanceof Error && error.cause ? error.cause : error;
  return messageOf(cause instanceof AggregateError ? cause.errors[0] : cause);
}

export const mayPass = (status: number): boolean => status >= 500 || status === 429 || status === 408;

/** From `Retry-After`, in seconds or as a date, or from the Hub's `RateLimit: "api";r=0;t=55`. */
export function requestedWaitMs(headers: Headers): number {
  const stated =
    headers.get("retry-after") ?? /\br=0\s*;\s*t=(\d+)/.exec(headers.get("ratelimit") ?? "")?.[1];
  if (!stated) return 0;
  return Math.max(0, 1000 * Number(stated) || Date.parse(stated) - Date.now() || 0);
}

export function refusal({ status, headers }: Response, label: string, hasToken: boolean): ShardsmithError {
  const code = headers.get("x-error-code");
  const notHere = `${label} is not a folder or a file here`;
  if (code === "GatedRepo") {
    const remedy = hasToken ? "with the account that your token belongs to" : "and set HF_TOKEN";
    return new ShardsmithError(
      "hub",
      `${label} is gated. Accept its terms on its page of the Hub, ${remedy}.`,
    );
  }
  if (code === "RevisionNotFound") {
    return new ShardsmithError(
      "not-found",
      `${label} names a revision that the repository does not have. Give a branch, a tag or a commit after @.`,
    );
  }
  if (code === "EntryNotFound")
    return new ShardsmithError("not-found", `The Hub lists a file of ${label} that it does not serve.`);
  if (status === 404) {
    return new ShardsmithError(
      "not-found",
      `${notHere}, and no such repository was found on the Hub. Check the name.`,
    );
  }
  const said = headers.get("x-error-message");
  const answer = `HTTP ${status}${said ? `: ${JSON.stringify(said)}` : ""}`;
  if (status !== 401 && status !== 403)
    return new ShardsmithError("hub", `The Hub refuses to serve ${label} (${answer}).`);
  // Without a valid token, the Hub does not tell a private repository from none.
  const remedy = hasToken
    ? "check that your token is valid and has access to it"
    : "set HF_TOKEN, or log in with `hf auth login`";
  return new ShardsmithError(
    "hub",
    `${notHere}, and the Hub denies access to it (${answer}). Check the name. If it is private, ${remedy}.`,
  );
}

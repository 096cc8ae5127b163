// The environment variables of Python's huggingface_hub, with its meanings.
import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { orAbsent } from "./folder.js";

export interface HubSettings {
  readonly endpoint: string;
  readonly cache: string;
  readonly token: string | undefined;
  readonly offline: boolean;
  readonly xet: boolean;
  /** How long to wait for the next bytes from the Hub. */
  readonly timeoutMs: number;
  /** The wait before the first retry. Python has no such variable. */
  readonly backoffMs: number;
}

const DEFAULT_TIMEOUT_SECONDS = 60;
const DEFAULT_BACKOFF_SECONDS = 0.25;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

const isOn = (value: string | undefined): boolean => /^(1|true|yes|on)$/i.test(value ?? "");
const expand = (path: string): string => resolve(path.replace(/^~(?=$|\/)/, homedir()));
const millisecondsOf = (seconds: string | undefined, otherwise: number): number =>
  Math.min(1000 * (Number(seconds) > 0 ? Number(seconds) : otherwise), LONGEST_TIMER_MS);

export async function hubSettings(): Promise<HubSettings> {
  const { env } = process;
  const home = expand(env.HF_HOME || join(env.XDG_CACHE_HOME || "~/.cache", "huggingface"));
  const savedToken = (): Promise<string | undefined> =>
    orAbsent(readFile(expand(env.HF_TOKEN_PATH || join(home, "token")), "utf8"));
  const token = isOn(env.HF_HUB_DISABLE_IMPLICIT_TOKEN)
    ? undefined
    : env.HF_TOKEN || env.HUGGING_FACE_HUB_TOKEN || (await savedToken());
  return {
    endpoint: (env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, ""),
    cache: expand(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(home, "hub")),
    token: token?.trim() || undefined,
    offline: isOn(env.HF_HUB_OFFLINE) || isOn(env.TRANSFORMERS_OFFLINE),
    xet: !isOn(env.HF_HUB_DISABLE_XET),
    timeoutMs: millisecondsOf(env.HF_HUB_DOWNLOAD_TIMEOUT, DEFAULT_TIMEOUT_SECONDS),
    backoffMs: millisecondsOf(env.SHARDSMITH_HUB_BACKOFF, DEFAULT_BACKOFF_SECONDS),
  };
}

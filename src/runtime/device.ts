// Chooses where a model runs. A GPU is trusted only after it has matched the CPU on every operation.
import { loadAddon } from "../addon/load.js";
import { Session, type SessionOptions } from "../addon/session.js";
import { ShardsmithError } from "../base/errors.js";
import { abridge } from "../base/text.js";

export const DEVICES = ["auto", "cpu", "cuda"] as const;
export type Device = (typeof DEVICES)[number];

type Options = Omit<SessionOptions, "cuda">;

export async function withSession<T>(
  device: Device,
  options: Options,
  notices: string[],
  use: (session: Session) => Promise<T>,
): Promise<T> {
  const session = openSession(device, options, notices);
  try {
    return await use(session);
  } finally {
    session.close();
  }
}

function openSession(device: Device, options: Options, notices: string[]): Session {
  if (device === "cuda") return trusted(new Session({ ...options, cuda: true }));
  const gpu =
    device === "auto" && loadAddon().hasCudaKernels
      ? unlessUnusable(() => new Session({ ...options, cuda: true }))
      : undefined;
  const tested = gpu && unlessUnusable(() => trusted(gpu), notices);
  return tested ?? new Session({ ...options, cuda: false });
}

/** A machine without a GPU needs no notice, and one with a faulty GPU does. */
function unlessUnusable(open: () => Session, notices: string[] = []): Session | undefined {
  try {
    return open();
  } catch (error) {
    if (!(error instanceof ShardsmithError) || error.code !== "device") throw error;
    notices.push(`${error.message} The CPU is used.`);
    return undefined;
  }
}

function trusted(session: Session): Session {
  try {
    const failed = session.selfTest().filter(({ passed }) => !passed);
    if (failed.length === 0) return session;
    const cases = abridge(
      failed.map(({ name }) => `"${name}"`),
      3,
    );
    throw new ShardsmithError("device", `${session.device.name} failed the self-test, on ${cases}.`);
  } catch (error) {
    session.close();
    throw error;
  }
}

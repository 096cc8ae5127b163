import { type FileHandle, open } from "node:fs/promises";

/** A handle's errors name no file, so the path is added to them. */
export function naming<T>(path: string, attempt: Promise<T>): Promise<T> {
  return attempt.catch((error) => {
    throw error instanceof Error && "errno" in error ? Object.assign(error, { path }) : error;
  });
}

export async function withFile<T>(
  path: string,
  flags: string,
  use: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  const handle = await open(path, flags);
  return naming(
    path,
    use(handle).finally(() => handle.close()),
  );
}

export async function writeAt(handle: FileHandle, offset: number, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length; )
    done += (await handle.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
}

/** Some network file systems cannot flush a folder, and have no need to. */
export function flushFolder(path: string): Promise<void> {
  return withFile(path, "r", (handle) => handle.sync().catch(() => undefined));
}

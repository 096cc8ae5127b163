import { createHash } from "node:crypto";

/** Numbers from 0 up to 1 that are the same on every machine. Each is the hash of the seed and a counter. */
export function seededRandom(seed: number): () => number {
  let count = 0;
  return () => createHash("sha256").update(`${seed}:${count++}`).digest().readUIntBE(0, 6) / 2 ** 48;
}

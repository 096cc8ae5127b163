// Opens the models that `verify` compares.
import { unique } from "../base/collections.js";
import { openSource } from "../convert/source.js";
import type { Checkpoint } from "../formats/format.js";
import { detectFormat } from "../formats/index.js";
import { locate } from "../io/locate.js";
import type { VerifyOptions } from "./options.js";

export interface Side {
  readonly path: string;
  readonly checkpoint: Checkpoint;
  /** If we have just made it from the other side: whether its codes and scales, if any, are that side's or new. */
  readonly origin?: "copied" | "quantized";
}

/** `--set`, `--assets` and `--lora` describe A, as they describe a conversion's source. The others describe the model. */
export async function openSides(
  a: string,
  b: string | undefined,
  options: VerifyOptions,
  notices: string[],
): Promise<[Side, Side?]> {
  if (b === undefined) return [{ path: a, checkpoint: (await openSource(a, options, notices)).checkpoint }];

  const { iteration, set, assets, lora, ...shared } = options;
  const iterationIsOfA =
    iteration === undefined || (await detectFormat(await locate(a, options, []))).hasIterations;
  const [ofA, ofB]: [string[], string[]] = [[], []];
  const first = await openSource(
    a,
    { ...shared, set, assets, lora, iteration: iterationIsOfA ? iteration : undefined },
    ofA,
  );
  const second = await openSource(b, { ...shared, iteration: iterationIsOfA ? undefined : iteration }, ofB);
  // What `--drop` took from a source is no longer in its conversion.
  const isOwn = (notice: string): boolean => !notice.startsWith("--drop");
  for (const notice of unique([...ofA, ...ofB])) {
    if (ofA.includes(notice) && ofB.includes(notice)) notices.push(notice);
    else if (isOwn(notice)) notices.push(`${ofA.includes(notice) ? "A" : "B"}: ${notice}`);
  }
  return [
    { path: a, checkpoint: first.checkpoint },
    { path: b, checkpoint: second.checkpoint },
  ];
}

// `convert --verify`: the output is opened afresh where it is staged, and compared with the source.

import { resolve } from "node:path";
import { unique } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { type Conversion, runConversion } from "../convert/convert.js";
import { isWithin } from "../convert/destination.js";
import { computeThreadsOf } from "../convert/options.js";
import { openSource } from "../convert/source.js";
import { isStreamed } from "../convert/streaming.js";
import { formatNamed } from "../formats/index.js";
import { withSession } from "../runtime/device.js";
import type { ConvertResult } from "./convert.js";
import type { ConvertOptions } from "./options.js";
import { reporting } from "./report.js";
import type { Verification } from "./result.js";
import { compareSides } from "./verify.js";

export async function convertVerified(
  source: string,
  destination: string,
  options: ConvertOptions,
): Promise<ConvertResult> {
  const { device = "auto", report, mapping, replicas, maxKl, signal, onProgress } = options;
  if (report !== undefined && isWithin(resolve(report), resolve(destination))) {
    throw new ShardsmithError(
      "bad-option",
      `--report ${report} is inside the output, which may never appear. Put it beside it.`,
    );
  }
  const notices: string[] = [];
  let conversion: Conversion | undefined;
  const verification = await reporting(report, () =>
    withSession(device, { threads: computeThreadsOf(options) }, notices, async (session) => {
      await formatNamed(options.to).requireEngine?.();
      let found: Verification | undefined;
      conversion = await runConversion(source, destination, options, (checkpoint) => {
        checkpoint.adapter(); // A source that cannot be run is refused before anything is written.
        const lacksFiles = checkpoint.openGraph && isStreamed(checkpoint);
        if (lacksFiles)
          notices.push("ONNX Runtime needs files on disk, so the source's own graph is not run.");
        return async (folder) => {
          const written = await openSource(folder, { mapping, signal }, []);
          const sides = [
            { path: source, checkpoint: lacksFiles ? { ...checkpoint, openGraph: undefined } : checkpoint },
            {
              path: destination,
              checkpoint: written.checkpoint,
              origin: options.quantize ? "quantized" : "copied",
            },
          ] as const;
          found = await compareSides(session, sides, { replicas, maxKl, signal, onProgress }, []);
          return found.ok;
        };
      });
      return found;
    }),
  );
  const converted = present(conversion);
  return {
    ...converted,
    verification,
    firstDivergence: verification?.firstDivergence,
    notices: unique([...converted.notices, ...notices]),
  };
}

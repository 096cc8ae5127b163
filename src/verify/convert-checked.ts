// `convert` with `--verify` or `--report`. The output is opened afresh where it is staged, and compared with the source.

import { resolve } from "node:path";
import { unique } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { type Gate, type Hooks, runConversion } from "../convert/convert.js";
import { isWithin } from "../convert/destination.js";
import { computeThreadsOf } from "../convert/options.js";
import type { RankMap } from "../convert/ranks.js";
import { openSource } from "../convert/source.js";
import { isStreamed } from "../convert/streaming.js";
import { formatNamed } from "../formats/index.js";
import { withSession } from "../runtime/device.js";
import type { ConvertResult } from "./convert.js";
import { type ConvertOptions, isPage } from "./options.js";
import { reporting } from "./report/write.js";
import type { Verification } from "./result.js";
import { compareSides } from "./verify.js";

export async function convertChecked(
  source: string,
  destination: string,
  options: ConvertOptions,
): Promise<ConvertResult> {
  const { report, verify, dryRun } = options;
  if (report !== undefined && isWithin(resolve(report), resolve(destination))) {
    throw new ShardsmithError(
      "bad-option",
      `--report ${report} is inside the output, which may never appear. Put it beside it.`,
    );
  }
  const hasPage = report !== undefined && isPage(report);
  let ranks: RankMap | undefined;
  const hooks = { onRanks: hasPage ? (found: RankMap) => (ranks = found) : undefined };
  const result = await reporting(
    dryRun && !hasPage ? undefined : report,
    (): Promise<ConvertResult> =>
      verify && !dryRun
        ? convertVerified(source, destination, options, hooks)
        : runConversion(source, destination, options, hooks),
    (conversion) => ({
      verification: conversion.verification,
      layout: ranks && { source, conversion, ...ranks },
    }),
  );
  const unverified = verify && dryRun ? ["--dry-run writes nothing, so nothing was verified."] : [];
  return { ...result, notices: [...result.notices, ...unverified] };
}

async function convertVerified(
  source: string,
  destination: string,
  options: ConvertOptions,
  hooks: Hooks,
): Promise<ConvertResult> {
  const { device = "auto", mapping, replicas, maxKl, signal, onProgress } = options;
  const notices: string[] = [];
  return withSession(device, { threads: computeThreadsOf(options) }, notices, async (session) => {
    await formatNamed(options.to).requireEngine?.();
    let verification: Verification | undefined;
    const gate: Gate = (checkpoint) => {
      checkpoint.adapter(); // A source that cannot be run is refused before anything is written.
      const lacksFiles = checkpoint.openGraph && isStreamed(checkpoint);
      if (lacksFiles) notices.push("ONNX Runtime needs files on disk, so the source's own graph is not run.");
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
        verification = await compareSides(session, sides, { replicas, maxKl, signal, onProgress }, []);
        return verification.ok;
      };
    };
    const converted = await runConversion(source, destination, options, { ...hooks, gate });
    return {
      ...converted,
      verification,
      firstDivergence: verification?.firstDivergence,
      notices: unique([...converted.notices, ...notices]),
    };
  });
}

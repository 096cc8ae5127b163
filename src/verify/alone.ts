// `verify A`: whether one checkpoint is as it was written, complete and finite. Nothing is run.
import type { Session } from "../addon/session.js";
import { unique } from "../base/collections.js";
import { asShardsmithError, type ErrorCode, type ShardsmithError } from "../base/errors.js";
import { openAsStored } from "../convert/source.js";
import { summarize } from "../convert/summary.js";
import { MANIFEST_FILE } from "../formats/assets.js";
import type { Checkpoint } from "../formats/format.js";
import { locate } from "../io/locate.js";
import { checkManifest, checkMembers, findManifest } from "./checksums.js";
import { firstDivergence } from "./divergence.js";
import { findNotFinite } from "./finite.js";
import type { VerifyOptions } from "./options.js";
import { byStack } from "./places.js";
import type { CompletenessCheck, LoneVerification, ManifestCheck, WeightCheck } from "./result.js";
import { checkWeights } from "./weight-check.js";

export async function verifyAlone(
  session: Session,
  path: string,
  options: VerifyOptions,
  notices: string[],
): Promise<LoneVerification> {
  const location = await locate(path, options, notices);
  const listed = await findManifest(location);
  const manifest = listed ? await checkManifest(listed, options) : null;
  if (!listed)
    notices.push(
      `No ${MANIFEST_FILE} lists ${path}, so its files are not compared with those that were written.`,
    );

  const source = location.file === MANIFEST_FILE ? location.folder.label : path;
  const opened = await openAsStored(source, options, notices).catch((error) =>
    asFinding(asShardsmithError(error), manifest, options),
  );
  const checkpoint = Array.isArray(opened) ? undefined : opened.checkpoint;
  const { members, problems } = Array.isArray(opened)
    ? { members: 0, problems: opened }
    : await checkMembers(opened.checkpoint, listed, options);
  const completeness: CompletenessCheck = { ok: problems.length === 0, members, problems };
  const weights = checkpoint ? await checkOwnWeights(session, checkpoint, options, notices) : null;

  const checks = {
    manifest,
    completeness,
    config: null,
    weights,
    execution: null,
    graph: null,
    reference: null,
    bleu: null,
  };
  const result = {
    ok: Object.values(checks).every((one) => one === null || one.ok),
    a: { path, ...(checkpoint && summarize(checkpoint)) },
    b: null,
    device: session.device,
    ...checks,
    experts: null,
    firstDivergence: firstDivergence(checks, checkpoint?.model.spec),
    notices: unique(notices),
  };
  return checkpoint ? byStack(checkpoint.model.spec, result) : result;
}

/** The lines of a refusal that says the checkpoint is not whole. Any other refusal means that it cannot be checked. */
function asFinding(error: ShardsmithError, manifest: ManifestCheck | null, options: VerifyOptions): string[] {
  const { assets, lora, mapping, iteration, family, set } = options;
  // With these options, the fault may lie in what they name.
  const faults: readonly (readonly [ErrorCode, readonly unknown[]])[] = [
    ["damaged-file", [assets, lora]],
    ["not-found", [assets, lora, mapping, iteration]],
    ["tensor-mismatch", [lora, family, set]],
  ];
  const isFault = faults.some(
    ([code, others]) => code === error.code && others.every((one) => one === undefined),
  );
  if (error.code === "aborted" || !(isFault || manifest?.ok === false)) throw error;
  const lines = error.message.split("\n");
  return [...lines.filter((line) => !line.startsWith("  - ")), ...error.problems];
}

async function checkOwnWeights(
  session: Session,
  a: Checkpoint,
  options: VerifyOptions,
  notices: string[],
): Promise<WeightCheck> {
  const notFinite = await findNotFinite(session, a, options);
  // A NaN differs from its own copy, and is reported once.
  const faulty = new Set(notFinite.map(({ tensor }) => tensor));
  const weights = new Map([...a.weights].filter(([{ name }]) => !faulty.has(name)));
  const weighing = { a: { ...a, weights }, b: undefined, pairs: [], origin: undefined };
  const { check } = await checkWeights(session, weighing, options, notices);
  const differences = [...notFinite, ...check.differences];
  const tensors = a.weights.size;
  const exact = tensors - unique(differences.map(({ tensor }) => tensor)).length;
  return { ...check, ok: differences.length === 0, tensors, exact, differences };
}

// `generate`: the check that anyone can judge, since a wrong model does not talk sense.
import type { Session } from "../addon/session.js";
import { unique } from "../base/collections.js";
import { coded, present, refuseIfAny } from "../base/errors.js";
import { type Profile, profiled } from "../base/profile.js";
import { checkOptions } from "../base/rules.js";
import { openSource } from "../convert/source.js";
import { readLines } from "../io/documents.js";
import { GENERATE_RULES, type GenerateOptions } from "./options.js";
import { type Written, writeTexts } from "./writing.js";
import { isSampled, prepareWriting } from "./writing-plan.js";

/** Its other fields are those of the first of `outputs`. */
export interface Generation extends Written {
  readonly ok: true;
  /** One for each input. */
  readonly outputs: readonly Written[];
  readonly device: Session["device"];
  readonly notices: readonly string[];
  /** With the option `profile`. */
  readonly profile?: Profile | undefined;
}

/** Continues or translates texts with the checkpoint at `source`, run as it is stored. */
export function generate(source: string, options: GenerateOptions): Promise<Generation> {
  return coded(async () => {
    checkOptions({ SRC: source }, options, GENERATE_RULES);
    refuseIfAny("bad-option", "The options are not valid:", conflicts(options ?? {}));
    return profiled(options.profile, () => write(source, options));
  });
}

async function write(source: string, options: GenerateOptions): Promise<Generation> {
  const { prompt = "", data } = options;
  const notices: string[] = [];
  const inputs =
    data === undefined ? [{ content: prompt, origin: "--prompt" }] : await readLines(data, "--data");
  const { checkpoint } = await openSource(source, options, notices);
  const plan = await prepareWriting(checkpoint.assets, checkpoint.model.spec, inputs, options, notices);
  const { outputs, device } = await writeTexts(checkpoint, plan, options, notices);
  return { ok: true, ...present(outputs[0]), outputs, device, notices: unique(notices) };
}

function conflicts(options: GenerateOptions): string[] {
  const { prompt, data, numBeams = 1 } = options;
  return [
    prompt === undefined &&
      data === undefined &&
      "--prompt is required, or --data with an input on each line.",
    prompt !== undefined && data !== undefined && "--prompt and --data both give the input. Pass one.",
    numBeams > 1 &&
      isSampled(options) &&
      "--num-beams searches for the likeliest text, and cannot also sample.",
  ].filter((problem) => problem !== false);
}

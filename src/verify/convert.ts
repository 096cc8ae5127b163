// `convert` as users see it: the conversion, and on request its verification before it is published.

import { unique } from "../base/collections.js";
import { coded, refuseIfAny } from "../base/errors.js";
import { checkOptions, flagOf } from "../base/rules.js";
import { type Conversion, runConversion } from "../convert/convert.js";
import { quantizeOptionProblems } from "../convert/quantize-request.js";
import { CONVERT_RULES, type ConvertOptions } from "./options.js";
import type { Verification } from "./result.js";

export interface ConvertResult extends Conversion {
  /** With `verify`, from the worker that publishes. If it failed, `ok` is false and nothing was published. */
  readonly verification?: Verification | undefined;
  readonly firstDivergence?: Verification["firstDivergence"] | undefined;
}

/** Converts the checkpoint at `source` (a folder, a file or a Hub id) into the new folder `destination`. */
export function convert(
  source: string,
  destination: string,
  options: ConvertOptions,
): Promise<ConvertResult> {
  return coded(async () => {
    checkOptions({ SRC: source, DST: destination }, options, CONVERT_RULES);
    const idle = (["report", "maxKl"] as const).filter(
      (key) => !options.verify && options[key] !== undefined,
    );
    refuseIfAny("bad-option", "The options do not go together:", [
      ...idle.map((key) => `${flagOf(key)} needs --verify.`),
      ...(options.device && !options.verify && !options.calibrate
        ? ["--device needs --verify or --calibrate."]
        : []),
      ...quantizeOptionProblems(options),
    ]);
    if (options.verify && !options.dryRun) {
      // A plain conversion does not pay for loading the runtime.
      return (await import("./convert-verified.js")).convertVerified(source, destination, options);
    }
    const result = await runConversion(source, destination, options);
    return options.verify
      ? {
          ...result,
          notices: unique([...result.notices, "--dry-run writes nothing, so nothing was verified."]),
        }
      : result;
  });
}

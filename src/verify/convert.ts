// `convert` as users see it: the conversion, and on request its verification before it is published.

import { coded, refuseIfAny } from "../base/errors.js";
import { type Profile, profiled } from "../base/profile.js";
import { checkOptions } from "../base/rules.js";
import { type Conversion, runConversion } from "../convert/convert.js";
import { quantizeOptionProblems } from "../convert/quantize-request.js";
import { CONVERT_RULES, type ConvertOptions, isPage } from "./options.js";
import type { Verification } from "./result.js";

export interface ConvertResult extends Conversion {
  /** With `verify`, from the worker that publishes. If it failed, `ok` is false and nothing was published. */
  readonly verification?: Verification | undefined;
  readonly firstDivergence?: Verification["firstDivergence"] | undefined;
  /** With the option `profile`. */
  readonly profile?: Profile | undefined;
}

/** Converts the checkpoint at `source` (a folder, a file or a Hub id) into the new folder `destination`. */
export function convert(
  source: string,
  destination: string,
  options: ConvertOptions,
): Promise<ConvertResult> {
  return coded(async () => {
    checkOptions({ SRC: source, DST: destination }, options, CONVERT_RULES);
    refuseIfAny("bad-option", "The options do not go together:", [
      ...(options.maxKl !== undefined && !options.verify ? ["--max-kl needs --verify."] : []),
      ...(options.report !== undefined && !isPage(options.report) && !options.verify
        ? ["--report needs --verify, unless it is an .html page of the layout."]
        : []),
      ...(options.device && !options.verify && !options.calibrate
        ? ["--device needs --verify or --calibrate."]
        : []),
      ...quantizeOptionProblems(options),
    ]);
    return profiled(options.profile, async () => {
      // A plain conversion does not pay for loading the runtime.
      if (!options.verify && options.report === undefined) return runConversion(source, destination, options);
      return (await import("./convert-checked.js")).convertChecked(source, destination, options);
    });
  });
}

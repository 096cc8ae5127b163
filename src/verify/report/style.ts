import { printable } from "../../base/printable.js";
import type { Conversion } from "../../convert/convert.js";
import type { RankMap } from "../../convert/ranks.js";
import type { LoneVerification } from "../result.js";

export interface ConvertedLayout extends RankMap {
  /** As the user named it. */
  readonly source: string;
  readonly conversion: Conversion;
}

export interface Findings {
  readonly verification?: LoneVerification | undefined;
  readonly layout?: ConvertedLayout | undefined;
}

export interface Style {
  /** Undefined if this style has nothing to say of them. */
  result(findings: Findings): string | undefined;
  error(message: string): string;
}

export const titleOf = ({ a, b, reference }: LoneVerification): string =>
  [a.path, [b?.path, reference?.path].filter(Boolean).join(" and ")].filter(Boolean).join(" against ");

/** For HTML too. XML cannot hold most control characters, not even as references. */
export function xml(text: string): string {
  return printable(text)
    .replace(/[\ufffe\uffff]/g, "\ufffd")
    .replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

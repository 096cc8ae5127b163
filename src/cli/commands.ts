// The commands. Each loads what it needs only when it runs, so that `--help` answers at once.
import { Option } from "commander";
import type { Profile } from "../base/profile.js";
import type { Supervision } from "../base/progress.js";
import type { Rule } from "../base/rules.js";
import type { ConvertOptions, GenerateOptions, InspectOptions, VerifyOptions } from "../index.js";
import {
  configFlag,
  convertFlags,
  generateFlags,
  jsonFlag,
  mappingFlag,
  sourceFlags,
  verifyFlags,
} from "./flags.js";
import { describeConversion, describeFamilies, describeInspection, describeVerification } from "./reports.js";

/** What a command found: the JSON document, and the same for people. */
export interface Outcome {
  readonly result: {
    readonly ok: boolean;
    readonly notices?: readonly string[];
    readonly profile?: Profile | undefined;
  };
  readonly lines: readonly string[];
}

export interface Console {
  readonly supervision: Supervision;
  /** Prints a part of the result at once. Undefined under `--json`. */
  readonly stream: ((text: string) => void) | undefined;
}

export interface Definition {
  readonly signature: string;
  readonly description: string;
  readonly flags: () => Option[];
  /** The library's checks of the options, for a job file. */
  readonly rules?: () => Promise<Readonly<Record<string, Rule>>>;
  /** The library checks the options. */
  run(operands: readonly string[], options: object, console: Console): Promise<Outcome>;
}

const runRules = (): Promise<typeof import("../verify/options.js")> => import("../verify/options.js");

export const COMMANDS: readonly Definition[] = [
  {
    signature: "convert <SRC> <DST>",
    description: "convert or reshard SRC (a folder, a file or a Hub id) into the folder DST",
    flags: convertFlags,
    rules: async () => (await runRules()).CONVERT_RULES,
    async run([source = "", destination = ""], options: ConvertOptions, { supervision }) {
      const { convert } = await import("../verify/convert.js");
      const onEngineOutput = (text: string): boolean => process.stderr.write(text);
      const result = await convert(source, destination, { ...options, ...supervision, onEngineOutput });
      return { result, lines: describeConversion(result, process.uptime()) };
    },
  },
  {
    signature: "verify <A> [B]",
    description: "check that A is intact, or compare it with B or with recorded logits by running it",
    flags: verifyFlags,
    rules: async () => (await runRules()).VERIFY_RULES,
    async run([a = "", b], options: VerifyOptions, { supervision }) {
      const result = await (await import("../verify/verify.js")).verify(a, b, { ...options, ...supervision });
      return { result, lines: describeVerification(result) };
    },
  },
  {
    signature: "generate <SRC>",
    description: "continue or translate texts with a checkpoint of any format",
    flags: generateFlags,
    rules: async () => (await runRules()).GENERATE_RULES,
    async run([source = ""], options: GenerateOptions, { supervision, stream }) {
      const { generate } = await import("../verify/generate.js");
      let unprinted = options.prompt; // Held back until there is more, so that a refusal prints no result.
      const onText = (text: string, isContinuation: boolean): void => {
        stream?.(isContinuation ? unprinted + text : text);
        unprinted = "";
      };
      return {
        result: await generate(source, { ...options, ...supervision, onText: stream && onText }),
        lines: [],
      };
    },
  },
  {
    signature: "inspect <SRC>",
    description: "show a checkpoint's format, family, layout and sizes",
    flags: () => [
      new Option("--tensors", "list the stored tensors too"),
      configFlag(),
      jsonFlag(),
      ...sourceFlags(),
    ],
    rules: async () => (await import("../convert/options.js")).INSPECT_RULES,
    async run([source = ""], options: InspectOptions, { supervision }) {
      const result = await (await import("../convert/inspect.js")).inspect(source, {
        ...options,
        ...supervision,
      });
      return { result, lines: describeInspection(result) };
    },
  },
  {
    signature: "families",
    description: "list the model families",
    flags: () => [mappingFlag(), jsonFlag()],
    async run(_operands, { mapping }: InspectOptions) {
      const families = await (await import("../convert/inspect.js")).families({ mapping });
      const result = { ok: true, families };
      return { result, lines: describeFamilies(families) };
    },
  },
  {
    signature: "doctor",
    description: "check the installation",
    flags: () => [new Option("--build", "build the native addon first"), jsonFlag()],
    run: async (_operands, { build }: { build?: boolean }) =>
      (await import("./doctor.js")).doctor(build === true),
  },
];

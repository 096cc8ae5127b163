// What is known of another converter's command line, and how it is read.
import { existsSync } from "node:fs";
import { refuseIfAny } from "../../base/errors.js";
import { suggestion } from "../../base/text.js";

export interface OldFlag {
  /** How many words follow it: none, one, at most one, or at least one. Default: one. */
  readonly takes?: "none" | "optional" | "many";
  readonly required?: boolean;
  readonly choices?: readonly string[];
  /** Why it changes nothing here. It is accepted with a notice. */
  readonly idle?: string;
  /** Why it is refused. With `choices`, only other values are. */
  readonly lacking?: string;
}

/** The flags that were given, with their words. */
export class Given {
  readonly notices: string[] = [];

  constructor(private readonly values: ReadonlyMap<string, readonly string[]>) {}

  has(flag: string): boolean {
    return this.values.has(flag);
  }

  all(flag: string): readonly string[] {
    return this.values.get(flag) ?? [];
  }

  get(flag: string): string | undefined {
    return this.all(flag)[0];
  }

  refuse(flag: string, reason: string): void {
    refuseIfAny("unsupported", LACKING, [`${[flag, ...this.all(flag)].join(" ")}: ${reason}.`]);
  }
}

/** A `convert` command. An option that is true is a switch, and one that is false or undefined is left out. */
export interface Native {
  readonly source: string | undefined;
  readonly destination: string | undefined;
  readonly options: Readonly<Record<string, string | number | boolean | readonly string[] | undefined>>;
}

export interface Tool {
  /** The first is the documented one. A script's name may come with its path. */
  readonly names: readonly string[];
  readonly title: string;
  readonly flags: Readonly<Record<string, OldFlag>>;
  translate(given: Given): Native | Promise<Native>;
}

export const SWITCH = { takes: "none" } as const;
export const STEERS = { idle: "it only steers the old tool's memory, processes or messages" } as const;
export const RUNS_NO_CODE = { ...SWITCH, idle: "no code of a model is run" } as const;

const LACKING = "This would change the result, and shardsmith lacks it:";
const isFlag = (word: string): boolean => /^--?[a-z]/i.test(word);

/** As Python's argparse reads them: `--flag value` or `--flag=value`, and the last of a repeated flag wins. */
export function readFlags(tool: Tool, flags: Tool["flags"], words: readonly string[]): Given {
  const queue = [...words];
  const values = new Map<string, readonly string[]>();
  const problems: string[] = [];
  for (let word = queue.shift(); word !== undefined; word = queue.shift()) {
    const [, name = word, attached] = /^(--[^=]+)=(.*)$/s.exec(word) ?? [];
    const flag = Object.hasOwn(flags, name) ? flags[name] : undefined;
    const most = flag?.takes === "none" ? 0 : !flag || flag.takes === "many" ? Infinity : 1;
    const taken = attached === undefined ? [] : [attached];
    while (taken.length < most && queue[0] !== undefined && !isFlag(queue[0]))
      taken.push(String(queue.shift()));
    if (!flag) problems.push(`${name} is not a known flag.${suggestion(name, Object.keys(flags))}`);
    else if (taken.length > most) problems.push(`${name} takes no value.`);
    else if (taken.length === 0 && most > 0 && flag.takes !== "optional")
      problems.push(`${name} needs a value.`);
    else values.set(name, taken);
  }
  const given = new Given(values);
  const present = Object.entries(flags).filter(([name]) => given.has(name));
  const isOdd = (name: string, { choices = [] }: OldFlag): boolean =>
    choices.length === 0 || given.all(name).some((value) => !choices.includes(value));
  refuseIfAny(
    "unsupported",
    LACKING,
    present
      .filter(([name, flag]) => flag.lacking && isOdd(name, flag))
      .map(([name, { lacking }]) => `${[name, ...given.all(name)].join(" ")}: ${lacking}.`),
  );
  refuseIfAny("bad-option", `This is not a command line of ${tool.title} that shardsmith knows:`, [
    ...problems,
    ...present
      .filter(([name, flag]) => flag.choices && isOdd(name, flag))
      .map(([name, { choices }]) => `${name} must be one of ${choices?.join(", ")}.`),
    ...Object.entries(flags)
      .filter(([name, { required }]) => required && !given.has(name))
      .map(([name]) => `${name} is required.`),
  ]);
  given.notices.push(
    ...present.flatMap(([name, { idle }]) => (idle ? [`${name} has no effect: ${idle}.`] : [])),
  );
  return given;
}

/** Our names for torch's. */
export const TORCH_TYPES: Readonly<Record<string, string>> = {
  float32: "fp32",
  float16: "fp16",
  bfloat16: "bf16",
};

/** transformers still finds these models under the names that they had before each had an owner. */
const OWNERS: readonly (readonly [RegExp, string])[] = [
  [/^gpt2(-medium|-large|-xl)?$/, "openai-community"],
  [/^distilgpt2$/, "distilbert"],
  [/^t5-(small|base|large|3b|11b)$/, "google-t5"],
];

export function modelNamed(name: string | undefined): string | undefined {
  const owner =
    name !== undefined && !existsSync(name) && OWNERS.find(([pattern]) => pattern.test(name))?.[1];
  return owner ? `${owner}/${name}` : name;
}

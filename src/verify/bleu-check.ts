// `--bleu`: both models write a text for each line of a file, with one tokenizer and the same search.
import { present, ShardsmithError } from "../base/errors.js";
import { plural } from "../base/text.js";
import type { Checkpoint } from "../formats/format.js";
import { readLines } from "../io/documents.js";
import { corpusBleu } from "./bleu.js";
import { assetsOf } from "./input.js";
import type { VerifyOptions } from "./options.js";
import type { BleuCheck } from "./result.js";
import { writeTexts } from "./writing.js";
import { prepareWriting, type WritingPlan } from "./writing-plan.js";

interface BleuTexts {
  readonly plan: WritingPlan;
  readonly targets: readonly string[] | undefined;
}

export async function readBleuTexts(
  a: Checkpoint,
  b: Checkpoint,
  options: VerifyOptions,
  notices: string[],
): Promise<BleuTexts> {
  const data = present(options.data);
  const lines = await readLines(data, "--data");
  const targets =
    options.targets === undefined ? undefined : await readTargets(options.targets, data, lines.length);
  const { spec } = (a.model.spec.context <= b.model.spec.context ? a : b).model;
  return { plan: await prepareWriting(assetsOf(a, b), spec, lines, options, notices), targets };
}

async function readTargets(path: string, data: string, count: number): Promise<string[]> {
  const lines = await readLines(path, "--targets", count);
  if (lines.length !== count) {
    throw new ShardsmithError(
      "bad-input",
      `--data ${data} has ${plural(count, "line")}, but --targets ${path} has ${lines.length}. Each input needs its target, on the same line.`,
    );
  }
  return lines.map(({ content, origin }) => {
    if (typeof content === "string") return content;
    throw new ShardsmithError("bad-input", `${origin} has token ids, and a target must be text.`);
  });
}

export async function checkBleu(
  a: Checkpoint,
  b: Checkpoint,
  { plan, targets }: BleuTexts,
  options: VerifyOptions,
  notices: string[],
): Promise<BleuCheck> {
  const textsOf = async (side: Checkpoint): Promise<string[]> =>
    (await writeTexts(side, plan, options, notices)).outputs.map(({ text }) => text);
  const [ofA, ofB] = [await textsOf(a), await textsOf(b)];
  const [score, minimum] = [corpusBleu(ofB, ofA), options.minBleu ?? null];
  const identical = ofA.filter((text, i) => text === ofB[i]).length;
  return {
    // Equal texts pass, even if they are too short to have a BLEU.
    ok: score >= (minimum ?? 0) || identical === ofA.length,
    lines: ofA.length,
    identical,
    score,
    minimum,
    a: targets ? corpusBleu(ofA, targets) : null,
    b: targets ? corpusBleu(ofB, targets) : null,
  };
}

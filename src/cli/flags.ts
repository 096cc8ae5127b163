// The flags, and how their text becomes the library's options. The library checks the values.
import { InvalidArgumentError, Option } from "commander";
import { parseJson } from "../base/json.js";
import type { Config, Value } from "../base/values.js";

const numberOrText = (text: string): number | string => (/^\d+$/.test(text) ? Number(text) : text);
const PYTHON_CONSTANTS = new Map<string, Value>([
  ["True", true],
  ["False", false],
  ["None", null],
]);

/** JSON, one of Python's constants, or else plain text. */
function parseValue(text: string): Value {
  try {
    return PYTHON_CONSTANTS.has(text) ? (PYTHON_CONSTANTS.get(text) ?? null) : parseJson(text);
  } catch {
    return text;
  }
}

function addOverride(text: string, earlier: Config = {}): Config {
  const [, key, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined || value === undefined) throw new InvalidArgumentError("Write it as key=value.");
  return { ...earlier, [key.trim()]: parseValue(value.trim()) };
}

const decimalOrText = (text: string): number | string =>
  text.trim() === "" || Number.isNaN(Number(text)) ? text : Number(text);
const measured = (flags: string, description: string): Option =>
  new Option(flags, description).argParser(decimalOrText);
const counted = (flags: string, description: string): Option =>
  new Option(flags, description).argParser(numberOrText);
const repeatable = (flags: string, description: string): Option =>
  new Option(flags, `${description} (repeatable)`).argParser((value: string, earlier: string[] = []) => [
    ...earlier,
    value,
  ]);
export const isRepeatable = ({ description }: Option): boolean => description.endsWith("(repeatable)");
const group = (heading: string, options: Option[]): Option[] =>
  options.map((option) => option.helpGroup(heading));

export const jsonFlag = (): Option =>
  new Option("--json", "print one JSON document on stdout, on failure too");
export const configFlag = (): Option =>
  new Option("--config <file>", "take options from this YAML file; flags override it");
const profileFlag = (): Option => new Option("--profile", "say where the time went, and name the bottleneck");
export const mappingFlag = (): Option =>
  new Option("--mapping <file>", "a YAML file that describes a family of your own");

const replicasFlag = (): Option =>
  new Option("--replicas <mode>", "check (the default) that copies of a tensor agree, or take the first");
const deviceFlag = (): Option =>
  new Option("--device <device>", "where models run: auto (the default), cpu or cuda");
const reportFlag = (): Option =>
  new Option("--report <file>", "write a page (.html), or the verdict as JUnit (.xml) or Markdown (.md)");
const maxKlFlag = (): Option =>
  measured("--max-kl <x>", "the limit on the mean KL divergence of the two models' logits");
const runFlags = (): Option[] => [
  deviceFlag(),
  counted("--threads <n>", "threads that compute (default: the cores, up to 64)"),
  configFlag(),
  profileFlag(),
  jsonFlag(),
];

export const sourceFlags = (): Option[] =>
  group("Source:", [
    counted("--iteration <n>", "the Megatron iteration to read (default: the tracker file's)"),
    new Option("--family <name>", "the model family, where it is not to be detected"),
    mappingFlag(),
    new Option("--set <key=value>", "override a key of the source's config (repeatable)").argParser(
      addOverride,
    ),
    new Option("--assets <dir|id|file>", "take the config and the tokenizer from here"),
    new Option("--lora <dir|id>", "merge this PEFT or Megatron-Bridge adapter into the source"),
    repeatable("--drop <glob>", "leave out stored tensors that match"),
  ]);

export const convertFlags = (): Option[] => [
  ...group("Target:", [
    new Option(
      "--to <format>",
      "hf, megatron (torch_dist), megatron-torch (one file a rank), trtllm, onnx or ctranslate2",
    ),
    new Option("--dtype <type>", "cast to bf16, fp16 or fp32 (default: keep each tensor's)"),
    repeatable("--copy-files <name>", "put this file of hf/ beside the weights too"),
  ]),
  ...group("Quantization:", [
    new Option("--quantize <scheme>", "fp8, fp8-block, fp8-channel, int8, int4, nvfp4 or mxfp4"),
    counted("--group-size <n>", "int4: the values in a row that share a scale (default: 128)"),
    repeatable("--exclude <glob>", "keep modules that match in floats"),
    repeatable("--calibrate <file>", "measure the activations' ranges on this text or JSON Lines"),
    counted("--calibrate-tokens <n>", "how many tokens to measure on (default: 32768)"),
  ]),
  ...group("Layout:", [
    counted("--tp <n>", "tensor-parallel size (default: 1)"),
    counted("--pp <n>", "pipeline-parallel size (default: 1)"),
    counted("--vpp <n>", "chunks of layers on each pipeline rank (default: 1)"),
    counted("--ep <n>", "expert-parallel size (default: 1)"),
    counted("--etp <n>", "tensor-parallel size of the experts (default: --tp; for trtllm, --tp / --ep)"),
    counted("--first-stage-layers <n>", "layers on the first pipeline rank"),
    counted("--last-stage-layers <n>", "layers on the last pipeline rank"),
    new Option("--layer-impl <impl>", "te (Transformer Engine's names, the default) or local"),
    new Option("--experts <form>", "grouped (the default), sequential or single"),
    new Option("--parallel-embedding", "trtllm: split the embedding over TP too"),
    new Option("--max-shard-size <size>", "the most weights in one data file (default: 5GB)"),
  ]),
  ...sourceFlags(),
  ...group("Source:", [replicasFlag()]),
  ...group("Check:", [
    new Option("--verify", "verify the output against SRC, and publish it only if it passes"),
    maxKlFlag(),
    deviceFlag(),
    reportFlag(),
  ]),
  ...group("Run:", [
    new Option("--dry-run", "plan and list the files, but write nothing"),
    new Option("--stream", "read a Hub id's weights by ranges, and keep no copy of them"),
    new Option("--build-engine", "trtllm, onnx: run trtllm-build or trtexec on the output"),
    new Option("--overwrite", "replace DST once the new output is complete"),
    new Option("--worker <i/n>", "do the share of worker i (from 0) of n; the last to finish publishes DST"),
    new Option("--distributed", "take i and n from Slurm, torchrun, Open MPI or a Kubernetes indexed Job"),
    counted("--threads <n>", "threads that move weights (default: the cores, up to 16)"),
    new Option("--max-memory <size>", "the most that buffers for weights may take (default: 96MiB)"),
    configFlag(),
    profileFlag(),
    jsonFlag(),
  ]),
];

/** Commander would take a flag that starts with `--no-` to switch something off. */
const positive = (option: Option): Option => Object.assign(option, { negate: false });

const searchFlags = (): Option[] =>
  group("Search (a translation model's defaults are in its generation config):", [
    counted("--max-new-tokens <n>", "the most tokens to write (default: 64, or 256 in a translation)"),
    counted("--min-new-tokens <n>", "the fewest tokens to write"),
    counted("--beams, --num-beams <n>", "search with so many beams (default: 1, which is greedy)"),
    measured("--length-penalty <x>", "divide a beam's score by its length to this power (default: 1)"),
    positive(counted("--no-repeat-ngram-size <n>", "never repeat a run of so many tokens")),
    new Option("--source-lang <code>", "the language of the input, for a multilingual model"),
    new Option("--target-lang <code>", "the language to write: its tag is forced as the first token"),
    counted("--batch-tokens <n>", "tokens of --data, times beams, that run together (default: 2048)"),
    new Option(
      "--max-memory <size>",
      "weights kept in memory between tokens (default: half of what is free)",
    ),
  ]);

export const verifyFlags = (): Option[] => [
  ...group("Check:", [
    new Option("--reference <file>", "compare A with recorded logits: safetensors with input_ids and logits"),
    measured(
      "--tolerance <x>",
      "the limit on the reference's logits, or on each step's normalised squared error",
    ),
    maxKlFlag(),
    new Option("--calibrated", "judge by execution, for a quantization that moved weights on purpose"),
    new Option("--no-run", "compare only configs and weights"),
    counted("--ep <n>", "the expert-parallel size for the overload factor (default: as stored)"),
    reportFlag(),
  ]),
  ...group("Input:", [
    new Option("--prompt <text>", "run this text (default: seeded tokens)"),
    new Option("--data <file>", "run this file of text or JSON Lines"),
    counted("--tokens <n>", "how many tokens to run (default: 128 seeded, or up to 2048 given)"),
    counted("--seed <n>", "the seed of the tokens (default: 0)"),
  ]),
  ...group("BLEU:", [
    new Option("--bleu", "let both models write a text for each line of --data, and score B against A"),
    new Option("--targets <file>", "score each model against these texts too"),
    measured("--min-bleu <x>", "fail if B has less than this BLEU against A"),
  ]),
  ...searchFlags(),
  ...sourceFlags(),
  ...group("Source:", [replicasFlag()]),
  ...group("Run:", runFlags()),
];

export const generateFlags = (): Option[] => [
  ...group("Text:", [
    new Option("--prompt <text>", "the text to continue or to translate"),
    new Option("--data <file>", "a file of text or JSON Lines with one such text on each line"),
    measured("--temperature <x>", "sample at this temperature (default: 0, which is greedy)"),
    counted("--top-k <n>", "sample among the n likeliest tokens"),
    measured("--top-p <x>", "sample among the likeliest tokens that make up this share"),
    counted("--seed <n>", "the seed of the sampling (default: 0)"),
  ]),
  ...searchFlags(),
  ...sourceFlags(),
  ...group("Run:", runFlags()),
];

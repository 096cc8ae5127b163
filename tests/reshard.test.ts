// Seeded properties: any chain of layouts gives the bytes of the direct conversion.
import fc from "fast-check";
import { expect, test } from "vitest";
import { type ConvertOptions, inspect } from "../src/index.js";
import { digest, fixture } from "./support/files.js";
import { bitsOf, countingModel } from "./support/hf.js";
import { converted } from "./support/run.js";

const divisors = (n: number) => Array.from({ length: n }, (_, i) => i + 1).filter((size) => n % size === 0);
const pick = <T>(...values: T[]) => fc.constantFrom(...values);

/** Every way to lay `layers` over a pipeline, found without the product's arithmetic. */
function pipelines(layers: number): Partial<ConvertOptions>[] {
  const even = divisors(layers).flatMap((pp) =>
    (pp === 1 ? [1] : divisors(layers / pp)).map((vpp) => ({ pp, vpp })),
  );
  const uneven = [
    layers >= 2 && { pp: 2, firstStageLayers: 1 },
    layers >= 3 && { pp: 3, firstStageLayers: 1, lastStageLayers: 1 },
    layers === 6 && { pp: 2, vpp: 2, lastStageLayers: 2 },
  ];
  return [...even, ...uneven.filter((layout) => layout !== false)];
}

async function targetsFor(source: string) {
  const { model } = await inspect(source);
  const tps = divisors(model.heads).filter(
    (tp) =>
      (model.kv_heads % tp === 0 || tp % model.kv_heads === 0) &&
      [(model.heads + 2 * model.kv_heads) * model.head_dim, model.mlp_width, model.expert_width].every(
        (size) => size % tp === 0,
      ),
  );
  const megatron = pick(...tps).chain((tp) =>
    fc.record({
      to: pick("megatron-torch", "megatron-torch", "megatron"),
      tp: pick(tp),
      etp: pick(...divisors(tp)),
      ep: pick(...divisors(model.experts || 1)),
      layerImpl: pick("te", "local"),
      experts: pick("grouped", "sequential", "single"),
    }),
  );
  const common = fc.record({
    maxShardSize: pick("5GB", "3kB"),
    threads: pick(1, 3),
    maxMemory: pick("16KiB", "64MiB"),
  });
  const sharded = fc
    .tuple(megatron, pick(...pipelines(model.layers)), common)
    .map((parts) => Object.assign({}, ...parts));
  const plain = common.map((options) => ({ ...options, to: "hf" }));
  return fc.oneof({ arbitrary: sharded, weight: 4 }, plain) as fc.Arbitrary<ConvertOptions>;
}

async function checkChains(source: string, seed: number, numRuns: number) {
  // One pass settles the config's spelling, which then travels unchanged.
  const start = (await converted(source, { to: "hf" })).path;
  const targets = await targetsFor(start);
  const property = fc.asyncProperty(
    fc.array(targets, { minLength: 1, maxLength: 3 }),
    targets,
    async (chain, last) => {
      let current = start;
      for (const step of chain) current = (await converted(current, step)).path;
      const direct = await converted(start, { ...last, threads: 2, maxMemory: undefined });
      expect(digest((await converted(current, last)).path)).toEqual(digest(direct.path));
      expect(bitsOf((await converted(current, { to: "hf" })).path)).toEqual(bitsOf(source));
    },
  );
  await fc.assert(property, { seed, numRuns, endOnFailure: true });
}

const FAMILIES = ["llama", "mistral", "mixtral", "qwen2", "qwen3", "qwen3_moe", "gpt2"];

test.each(FAMILIES)("%s reshards through any chain as it does directly", (family) =>
  checkChains(fixture(`hf/${family}`), FAMILIES.indexOf(family), 5),
);

const shapes = fc
  .record({
    layers: pick(1, 2, 3, 6),
    hidden: pick(1, 5, 12),
    heads: pick(2, 6, 12),
    groups: pick(1, 2),
    headDim: pick(2, 6),
    width: pick(12, 36),
    vocab: pick(7, 128, 300),
    experts: pick(0, 0, 2, 6),
    tied: fc.boolean(),
    biases: fc.boolean(),
  })
  .map(({ groups, ...sizes }) => ({
    ...sizes,
    kvHeads: sizes.heads / groups,
    biases: sizes.biases && !sizes.experts,
  }));

test.each(fc.sample(shapes, { seed: 7, numRuns: 12 }).map((sizes, seed) => ({ sizes, seed })))(
  "so does a model of $sizes",
  ({ sizes, seed }) => checkChains(countingModel(sizes).folder, seed, 2),
);

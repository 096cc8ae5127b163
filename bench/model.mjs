// BF16 models of random weights, shaped like Llama or gpt-oss, and written in pieces.
import { closeSync, ftruncateSync, mkdirSync, openSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";

const [LAYERS, HEADS, KV_HEADS] = [30, 32, 8];

/** 1.48 billion parameters, and the same tensors at a tenth of the size. */
export const FULL = { hidden: 2048, width: 5632, vocab: 32_000 };
export const TENTH = { hidden: 640, width: 1792, vocab: 12_288 };

/** The experts have gpt-oss's own size: 2.0 GB in all, and a tenth of that. */
export const FULL_EXPERTS = { hidden: 2880, width: 2880, vocab: 16_000, layers: 2, experts: 17 };
export const TENTH_EXPERTS = { ...FULL_EXPERTS, vocab: 1000, layers: 1, experts: 3 };

function layerShapes({ hidden, width, experts }) {
  const kvRows = (hidden / HEADS) * KV_HEADS;
  const attention = { q_proj: hidden, k_proj: kvRows, v_proj: kvRows, o_proj: hidden };
  const each = (suffix, shape) =>
    Object.fromEntries(
      Object.entries(attention).map(([name, rows]) => [`self_attn.${name}.${suffix}`, shape(rows)]),
    );
  const common = {
    "input_layernorm.weight": [hidden],
    ...each("weight", (rows) => [rows, hidden]),
    "post_attention_layernorm.weight": [hidden],
  };
  if (!experts) {
    return {
      ...common,
      "mlp.gate_proj.weight": [width, hidden],
      "mlp.up_proj.weight": [width, hidden],
      "mlp.down_proj.weight": [hidden, width],
    };
  }
  return {
    ...common,
    ...each("bias", (rows) => [rows]),
    "self_attn.sinks": [HEADS],
    "mlp.router.weight": [experts, hidden],
    "mlp.router.bias": [experts],
    "mlp.experts.gate_up_proj": [experts, hidden, 2 * width],
    "mlp.experts.gate_up_proj_bias": [experts, 2 * width],
    "mlp.experts.down_proj": [experts, width, hidden],
    "mlp.experts.down_proj_bias": [experts, hidden],
  };
}

function shapes(size) {
  const { hidden, vocab, layers = LAYERS } = size;
  const ofLayer = (l) =>
    Object.entries(layerShapes(size)).map(([name, shape]) => [`model.layers.${l}.${name}`, shape]);
  return [
    ["model.embed_tokens.weight", [vocab, hidden]],
    ...Array.from({ length: layers }, (_, l) => ofLayer(l)).flat(),
    ["model.norm.weight", [hidden]],
    ["lm_head.weight", [vocab, hidden]],
  ];
}

const bytesOf = (shape) => shape.reduce((bytes, length) => bytes * length, 2);

/** The fewest layers that make a model of at least this size, in an even number so that two stages divide them. */
export function layersFor(size, bytes) {
  const total = (layers) => shapes({ ...size, layers }).reduce((sum, [, shape]) => sum + bytesOf(shape), 0);
  return 2 * Math.max(1, Math.ceil((bytes - total(0)) / (total(2) - total(0))));
}

/** Seeded BF16 values spread evenly over `centre` ± `spread`. */
function noise(count, centre, spread) {
  const floats = new Float32Array(count);
  for (let i = 0, state = 1; i < count; i++) {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    floats[i] = centre + (spread * state) / 2 ** 31;
  }
  return Buffer.from(Uint16Array.from(new Uint32Array(floats.buffer), (bits) => bits >>> 16).buffer);
}

/** Returns the bytes of its weights. */
export function writeModel(folder, size) {
  const { hidden, width, vocab, layers = LAYERS, experts } = size;
  mkdirSync(folder, { recursive: true });
  const config = {
    model_type: "llama",
    num_hidden_layers: layers,
    hidden_size: hidden,
    intermediate_size: width,
    num_attention_heads: HEADS,
    num_key_value_heads: KV_HEADS,
    vocab_size: vocab,
    max_position_embeddings: 2048,
    hidden_act: "silu",
    rms_norm_eps: 1e-5,
    rope_theta: 10000,
    tie_word_embeddings: false,
    ...(experts && {
      model_type: "gpt_oss",
      head_dim: hidden / HEADS,
      num_experts_per_tok: 2,
      num_local_experts: experts,
    }),
  };
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));
  return writeWeights(join(folder, "model.safetensors"), shapes(size), randomValues(hidden));
}

/** Returns the bytes of the weights. Without `valuesFor` they are a hole in a sparse file. */
export function writeWeights(path, shapes, valuesFor) {
  let end = 0;
  const entries = shapes.map(([name, shape]) => {
    const begin = end;
    end += bytesOf(shape);
    return [name, { dtype: "BF16", shape, data_offsets: [begin, end] }];
  });
  const json = JSON.stringify(Object.fromEntries(entries));
  const header = json.padEnd(Math.ceil(json.length / 8) * 8);
  const file = openSync(path, "w");
  writeSync(file, BigUint64Array.of(BigInt(header.length)));
  writeSync(file, header);
  for (const [, { shape, data_offsets: offsets }] of valuesFor ? entries : []) {
    const values = valuesFor(shape);
    for (let [at, stop] = offsets; at < stop; ) {
      const from = at % values.length;
      at += writeSync(file, values, from, Math.min(values.length - from, stop - at));
    }
  }
  ftruncateSync(file, 8 + header.length + end);
  closeSync(file);
  return end;
}

/** The pool's length is prime, so no two rows or tensors of a file start at the same place in it. */
export function randomValues(hidden) {
  const [pool, norm] = [noise(4_000_037, 0, 0.035), noise(hidden, 1, 0.1)];
  return (shape) => (shape.length === 1 ? norm : pool);
}

// A Llama-shaped BF16 model of random weights, written in pieces.
import { closeSync, mkdirSync, openSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";

const [LAYERS, HEADS, KV_HEADS] = [30, 32, 8];

/** 1.48 billion parameters, and the same tensors at a tenth of the size. */
export const FULL = { hidden: 2048, width: 5632, vocab: 32_000 };
export const TENTH = { hidden: 640, width: 1792, vocab: 12_288 };

function shapes({ hidden, width, vocab }) {
  const kvRows = (hidden / HEADS) * KV_HEADS;
  const layer = {
    input_layernorm: [hidden],
    "self_attn.q_proj": [hidden, hidden],
    "self_attn.k_proj": [kvRows, hidden],
    "self_attn.v_proj": [kvRows, hidden],
    "self_attn.o_proj": [hidden, hidden],
    post_attention_layernorm: [hidden],
    "mlp.gate_proj": [width, hidden],
    "mlp.up_proj": [width, hidden],
    "mlp.down_proj": [hidden, width],
  };
  const ofLayer = (l) => Object.entries(layer).map(([name, shape]) => [`model.layers.${l}.${name}`, shape]);
  return [
    ["model.embed_tokens", [vocab, hidden]],
    ...Array.from({ length: LAYERS }, (_, l) => ofLayer(l)).flat(),
    ["model.norm", [hidden]],
    ["lm_head", [vocab, hidden]],
  ];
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
  const { hidden, width, vocab } = size;
  mkdirSync(folder, { recursive: true });
  const config = {
    model_type: "llama",
    num_hidden_layers: LAYERS,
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
  };
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));

  let end = 0;
  const entries = shapes(size).map(([name, shape]) => {
    const begin = end;
    end += 2 * shape[0] * (shape[1] ?? 1);
    return [`${name}.weight`, { dtype: "BF16", shape, data_offsets: [begin, end] }];
  });
  const json = JSON.stringify(Object.fromEntries(entries));
  const header = json.padEnd(Math.ceil(json.length / 8) * 8);
  const file = openSync(join(folder, "model.safetensors"), "w");
  writeSync(file, BigUint64Array.of(BigInt(header.length)));
  writeSync(file, header);

  // The pool's length is prime, so no two rows or tensors start at the same place in it.
  const [pool, norm] = [noise(4_000_037, 0, 0.035), noise(hidden, 1, 0.1)];
  for (const [
    ,
    {
      shape,
      data_offsets: [begin, stop],
    },
  ] of entries) {
    const values = shape.length === 1 ? norm : pool;
    for (let at = begin; at < stop; ) {
      const from = at % values.length;
      at += writeSync(file, values, from, Math.min(values.length - from, stop - at));
    }
  }
  closeSync(file);
  return end;
}

// The names in a CTranslate2 model, and how it stores int8 weights.
import { withBytes } from "../../io/files.js";
import type { Location } from "../../io/locate.js";
import { type Convention, WHOLE } from "../../quant/convention.js";
import { CONFIG_FILE, holdsTransformersModel } from "../assets.js";

export const MODEL_FILE = "model.bin";
/** Ours: the tensors that the engine has no place for, and the way back needs. */
export const UNUSED_FILE = "shardsmith_unused.safetensors";

/** The name and the revision of each kind of model. */
export const SPECS = {
  translator: { spec: "TransformerSpec", revision: 7 },
  generator: { spec: "TransformerDecoderSpec", revision: 8 },
} as const;

export const EMBEDDING = "decoder/embeddings/weight";
export const SOURCE_EMBEDDING = "encoder/embeddings_0/weight";
export const HEAD = "decoder/projection/weight";

/** Each row's scale is 127 over its largest magnitude. */
export const INT8: Convention = {
  scheme: "int8",
  recipe: "ctranslate2",
  replaces: "",
  code: "int8",
  packing: "rows",
  block: [1, WHOLE],
  codes: { suffix: "", dtypes: ["int8"] },
  scales: { suffix: "_scale", dtypes: ["fp32"], form: "vector", divides: true },
};

/** People also give that name to what torch saved, which is a zip or starts with a pickle. */
export async function holdsModel({ folder, file }: Location): Promise<boolean> {
  if (![undefined, MODEL_FILE, CONFIG_FILE].includes(file) || !(await folder.has(MODEL_FILE))) return false;
  const names = (await folder.list()).map(({ name }) => name);
  const hasOthers = names.some((name) => /^(model.*\.safetensors|pytorch_model.*\.bin)$/.test(name));
  if (file !== MODEL_FILE && hasOthers && (await holdsTransformersModel(folder))) return false;
  const head = await withBytes(await folder.file(MODEL_FILE), (source) =>
    source.read(0, Math.min(2, source.size)),
  );
  return head[0] !== 0x80 && head.toString("latin1") !== "PK";
}

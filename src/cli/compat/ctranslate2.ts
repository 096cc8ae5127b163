// CTranslate2's ct2-transformers-converter.
import { existsSync } from "node:fs";
import { modelNamed, RUNS_NO_CODE, STEERS, SWITCH, TORCH_TYPES, type Tool } from "./tool.js";

const FLOATS = Object.keys(TORCH_TYPES);

export const CTRANSLATE2: Tool = {
  names: ["ct2-transformers-converter", "ct2", "ctranslate2"],
  title: "ct2-transformers-converter",
  flags: {
    "--model": { required: true },
    "--output_dir": { required: true },
    "--quantization": {
      choices: [...FLOATS, "int8", ...FLOATS.map((type) => `int8_${type}`)],
      lacking: "only floats and int8 are written",
    },
    "--revision": {},
    "--copy_files": { takes: "many" },
    "--force": SWITCH,
    "--activation_scales": { lacking: "SmoothQuant is not done" },
    "--vocab_mapping": { lacking: "no vocabulary map is written. Copy it into the output as vmap.txt" },
    "--low_cpu_mem_usage": { ...SWITCH, ...STEERS },
    "--trust_remote_code": RUNS_NO_CODE,
  },
  translate(given) {
    const [model = "", revision, type = ""] = [
      modelNamed(given.get("--model")),
      given.get("--revision"),
      given.get("--quantization"),
    ];
    return {
      source: revision === undefined || existsSync(model) ? model : `${model}@${revision}`,
      destination: given.get("--output_dir"),
      options: {
        to: "ctranslate2",
        quantize: type.startsWith("int8") && "int8",
        dtype: TORCH_TYPES[type.replace("int8_", "")],
        "copy-files": given.all("--copy_files"),
        overwrite: given.has("--force"),
      },
    };
  },
};

import { present, ShardsmithError } from "../base/errors.js";
import type { Location } from "../io/locate.js";
import { cTranslate2 } from "./ctranslate2/index.js";
import { fairseq } from "./fairseq/index.js";
import type { Checkpoint, Format, SourceFormat } from "./format.js";
import { huggingFace } from "./hf/index.js";
import type { UnknownFamily } from "./hf-config.js";
import { megatron } from "./megatron/index.js";
import { onnx } from "./onnx/index.js";
import { tensorRtLlm } from "./trtllm/index.js";

/** In the order of detection. */
const FORMATS: readonly Format[] = [megatron, tensorRtLlm, cTranslate2, fairseq, huggingFace, onnx];

export function formatNamed(name: SourceFormat): Format {
  return present(FORMATS.find((format) => format.names.includes(name)));
}

export async function detectFormat(location: Location): Promise<Format> {
  for (const format of FORMATS) {
    if (await format.detect(location)) return format;
  }
  const { folder, file } = location;
  throw new ShardsmithError(
    "unknown-format",
    `${file ?? folder.label} is not a checkpoint in a known format. Hugging Face needs model.safetensors, ` +
      "pytorch_model.bin or shards with an index. Megatron needs latest_checkpointed_iteration.txt, " +
      "an iteration's folder with metadata.json or mp_rank_* in it, or a NeMo model's folder. TensorRT-LLM needs rank0.safetensors, " +
      "ONNX model.onnx or encoder_model.onnx, CTranslate2 model.bin, and fairseq a .pt file.",
  );
}

/** `base` with the adapter at `location` merged into it. */
export async function withLora(
  base: Checkpoint,
  location: Location,
  isDropped: (name: string) => boolean,
  notices: string[],
): Promise<Checkpoint> {
  const [{ LoraLedger }, { mergeLora }] = [await import("./lora.js"), await import("./lora-merge.js")];
  const read = (await megatron.detect(location))
    ? (await import("./megatron/lora.js")).readBridgeLora
    : (await import("./hf/lora.js")).readPeftLora;
  const ledger = new LoraLedger(base, isDropped);
  return mergeLora(base, await read(location, ledger, notices), notices);
}

/** Goes on from the refusal of an unknown architecture, to one that says how it stands to the nearest family. */
export async function diagnose(refusal: UnknownFamily): Promise<ShardsmithError> {
  return (await import("./hf/diagnose.js")).diagnose(refusal);
}

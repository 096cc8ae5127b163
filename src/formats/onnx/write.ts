// `model.onnx`, its weights in one file beside it, and the config and the tokenizer.

import { join } from "node:path";
import { roundUp } from "../../base/collections.js";
import { present, refuseIfAny } from "../../base/errors.js";
import { encodeModel, externalInitializer } from "../../containers/onnx/proto.js";
import { wholeFile } from "../../containers/output.js";
import { denseTensor, sizeOf } from "../../layout/storage.js";
import { builtInMapping } from "../../mapping/load.js";
import { slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";
import { headersOf, type Output, type WriteRequest } from "../format.js";
import { configAndAssets, parallelFlags, requireFamily } from "../hf-config.js";
import { chooseConvention } from "../packer.js";
import { recordModel } from "./graph.js";
import { CACHE_PARTS, DATA_FILE, MASK, MODEL_FILE, POSITIONS, pastName, TOKENS } from "./names.js";

/** Engines map the data file, and want their vectors aligned. */
const ALIGNMENT = 64;
/** TensorRT's limit on the K of TopK. */
const MOST_CHOICES = 3839;

export async function layOutOnnx(request: WriteRequest): Promise<Output> {
  const {
    source: { model, originOf },
    dtypeOf,
    mainDtype,
    notices,
  } = request;
  const { spec } = model;
  refuseIfAny(
    "bad-layout",
    "An ONNX graph has no parallel layout. Leave these out, or write --to trtllm:",
    parallelFlags(request),
  );
  refuseIfAny("bad-config", "An ONNX graph cannot hold this model, though --to hf can:", [
    ...(spec.positions === "rope" && spec.head_dim % 2 !== 0
      ? [`${originOf("head_dim")} is odd, and RoPE turns pairs.`]
      : []),
    ...(spec.top_k > MOST_CHOICES
      ? [`${originOf("top_k")} is above TensorRT's limit of ${MOST_CHOICES}.`]
      : []),
  ]);
  chooseConvention("onnx", {}, request);
  const family = requireFamily(request);
  if (spec.experts > spec.top_k) {
    notices.push(
      `The graph runs all ${spec.experts} experts on each token and keeps ${spec.top_k}. TensorRT-LLM runs only the chosen ones.`,
    );
  }

  const slots = slotsToWrite((await builtInMapping("onnx")).tensors, model, wholeModelSite(spec));
  let size = 0;
  const placed = headersOf(slots, dtypeOf).map((header, i) => {
    const [slot, offset] = [present(slots[i]), roundUp(size, ALIGNMENT)];
    size = offset + sizeOf(header);
    return { slot, offset, header: { ...header, dtype: dtypeOf(present(slot.tensors[0])) } };
  });
  const data = { name: DATA_FILE, size, framing: () => [] };
  const holders = new Map(
    placed.flatMap(({ slot, header }) => slot.tensors.map((tensor) => [tensor, header] as const)),
  );
  const weights = placed.map(({ header, offset }) => externalInitializer(header, DATA_FILE, offset));
  const graph = recordModel(model, mainDtype, weights, (tensor) => present(holders.get(tensor)));
  return {
    files: [wholeFile(MODEL_FILE, encodeModel(graph)), data, ...(await configAndAssets(family, request))],
    tensors: placed.map(({ slot, header, offset }) => ({ slot, stored: denseTensor(header, data, offset) })),
    engineCommand: (folder) => trtexec(spec, folder),
  };
}

const [PROFILE_BATCH, PROFILE_TOKENS] = [4, 1024];

/** Each profile is a call that can be made: its mask is as long as its cache and its tokens together. */
function trtexec({ context, kv_heads: heads, head_dim: size }: ModelSpec, folder: string): string[] {
  const most = Math.min(context, PROFILE_TOKENS);
  const shapes = (batch: number, tokens: number, past: number): string =>
    [
      `${TOKENS}:${batch}x${tokens}`,
      `${MASK}:${batch}x${past + tokens}`,
      `${POSITIONS}:${batch}x${tokens}`,
      ...CACHE_PARTS.map((part) => `${pastName("*", part)}:${batch}x${heads}x${past}x${size}`),
    ].join(",");
  return [
    "trtexec",
    `--onnx=${join(folder, MODEL_FILE)}`,
    `--saveEngine=${join(folder, "model.plan")}`,
    "--stronglyTyped",
    `--minShapes=${shapes(1, 1, 0)}`,
    `--optShapes=${shapes(1, 1, Math.floor(most / 2))}`,
    `--maxShapes=${shapes(PROFILE_BATCH, most, most)}`,
    "--skipInference",
  ];
}

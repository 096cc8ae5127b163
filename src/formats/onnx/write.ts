// The graphs, their weights in one file beside them, and the config and the tokenizer.

import { join } from "node:path";
import { roundUp } from "../../base/collections.js";
import { type FloatType, isFloatType } from "../../base/dtype.js";
import { present, refuseIfAny } from "../../base/errors.js";
import { encodeModel, externalInitializer } from "../../containers/onnx/proto.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import type { Slot } from "../../layout/placement.js";
import { denseTensor, type StoredTensor, sizeOf, type TensorHeader } from "../../layout/storage.js";
import { builtInMapping } from "../../mapping/load.js";
import { slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import type { LogicalTensor } from "../../model/roles.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import { hasEncoder } from "../../model/stacks.js";
import type { PackedSlot } from "../../quant/pack.js";
import type { Output, PlannedTensor, WriteRequest } from "../format.js";
import { configAndAssets, parallelFlags, requireFamily } from "../hf-config.js";
import { chooseConvention, packSlots } from "../packer.js";
import { recordModel, withWeights } from "./graph.js";
import { CACHE_PARTS, DATA_FILE, GRAPH_FILES, graphKinds, MASK, PAST, POSITIONS, TOKENS } from "./names.js";
import { CATALOGUE, dequantized, packedInitializers, quantizedModel } from "./quantized.js";
import type { Holder } from "./recorder.js";

/** Engines map the data file, and want their vectors aligned. */
const ALIGNMENT = 64;
/** TensorRT's limit on the K of TopK. */
const MOST_CHOICES = 3839;

export async function layOutOnnx(request: WriteRequest): Promise<Output> {
  const {
    source: { model, originOf },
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
    ...(spec.positions === "rope" && spec.rope_dim % 2 !== 0
      ? [
          `${originOf(spec.rope_dim === spec.head_dim ? "head_dim" : "rope_dim")} is odd, and RoPE turns pairs.`,
        ]
      : []),
    ...(spec.capacity_rule === "none"
      ? []
      : [`${originOf("capacity_rule")} lets experts drop tokens, which no graph does.`]),
    ...(spec.top_k > MOST_CHOICES
      ? [`${originOf("top_k")} is above TensorRT's limit of ${MOST_CHOICES}.`]
      : []),
  ]);
  const convention = chooseConvention("onnx", CATALOGUE, request);
  const family = requireFamily(request);
  if (spec.experts > spec.top_k) {
    notices.push(
      `The graph runs all ${spec.experts} experts on each token and keeps ${spec.top_k}. TensorRT-LLM runs only the chosen ones.`,
    );
  }

  if (spec.mtp_layers > 0)
    notices.push(
      "The layers for multi-token prediction are stored with the graph, which does not run them. --drop removes them.",
    );

  const slots = slotsToWrite((await builtInMapping("onnx")).tensors, model, wholeModelSite(spec));
  const packing = packSlots(slots, convention, request);
  const { data, stored } = layOutData(packing.headers.flat());
  const { tensors, packed } = packing.bind(stored);
  const weights = [
    ...tensors.map(({ stored }) =>
      externalInitializer(
        { ...stored, dtype: floatType(stored) },
        DATA_FILE,
        present(stored.chunks[0]).offset,
      ),
    ),
    ...packed.flatMap(packedInitializers),
  ];
  const holders = holdersOf(tensors, packed);
  const kinds = graphKinds(spec);
  const graphs = withWeights(
    kinds.map((kind) => recordModel(model, kind, mainDtype, (tensor) => present(holders.get(tensor)))),
    weights,
  );
  return {
    files: [
      ...graphs.map((graph, i) =>
        wholeFile(
          GRAPH_FILES[present(kinds[i])],
          encodeModel(convention ? quantizedModel(graph, convention) : graph),
        ),
      ),
      data,
      ...(await configAndAssets(family, request)),
    ],
    tensors,
    packed,
    ...(!hasEncoder(spec) && { engineCommand: (folder: string) => trtexec(spec, folder) }),
  };
}

function layOutData(headers: readonly TensorHeader[]): {
  data: OutputFile;
  stored: StoredTensor<OutputFile>[];
} {
  let size = 0;
  const offsets = headers.map((header) => {
    const offset = roundUp(size, ALIGNMENT);
    size = offset + sizeOf(header);
    return offset;
  });
  const data = { name: DATA_FILE, size, framing: () => [] };
  return { data, stored: headers.map((header, i) => denseTensor(header, data, present(offsets[i]))) };
}

/** E4M3 scales are widened by a global one in FP32. */
const floatType = ({ dtype }: TensorHeader): FloatType => (isFloatType(dtype) ? dtype : "fp32");

function holdersOf(
  tensors: readonly PlannedTensor[],
  packed: readonly PackedSlot[],
): Map<LogicalTensor, Holder> {
  const holders: [Slot, Holder][] = [
    ...tensors.map(({ slot, stored }): [Slot, Holder] => [
      slot,
      { dtype: floatType(stored), value: () => stored.name },
    ]),
    ...packed.map((one): [Slot, Holder] => [
      one.slot,
      {
        dtype: floatType(present(one.parts.scales)),
        value: (g) => dequantized(g, one),
        inputScale: one.parts.input?.name,
      },
    ]),
  ];
  return new Map(
    holders.flatMap(([slot, holder]) => slot.tensors.map((tensor) => [tensor, holder] as const)),
  );
}

const [PROFILE_BATCH, PROFILE_TOKENS] = [4, 1024];

/** Each profile is a call that can be made: its mask is as long as its cache and its tokens together. */
function trtexec(spec: ModelSpec, folder: string): string[] {
  const { context, kv_heads: heads } = spec;
  const most = Math.min(context, PROFILE_TOKENS);
  const shapes = (batch: number, tokens: number, past: number): string =>
    [
      `${TOKENS}:${batch}x${tokens}`,
      `${MASK}:${batch}x${past + tokens}`,
      `${POSITIONS}:${batch}x${tokens}`,
      ...CACHE_PARTS.map((part) => `${PAST}.*.${part}:${batch}x${heads}x${past}x${cachedDim(spec, part)}`),
    ].join(",");
  return [
    "trtexec",
    `--onnx=${join(folder, GRAPH_FILES.whole)}`,
    `--saveEngine=${join(folder, "model.plan")}`,
    "--stronglyTyped",
    `--minShapes=${shapes(1, 1, 0)}`,
    `--optShapes=${shapes(1, 1, Math.floor(most / 2))}`,
    `--maxShapes=${shapes(PROFILE_BATCH, most, most)}`,
    "--skipInference",
  ];
}

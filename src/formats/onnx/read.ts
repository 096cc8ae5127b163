// Opens a folder that `--to onnx` wrote. Its initializers are a checkpoint like any other.

import { damaged, ShardsmithError } from "../../base/errors.js";
import { decodeModel, externalTensors } from "../../containers/onnx/proto.js";
import { readBytes } from "../../io/files.js";
import { UNSHARDED } from "../../layout/grid.js";
import { keysOf, originOf, requireSpec } from "../../mapping/config.js";
import { builtInMapping } from "../../mapping/load.js";
import { slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import { LogicalModel } from "../../model/roles.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { CONFIG_FILE } from "../assets.js";
import { type Checkpoint, matrixOf, type ReadRequest } from "../format.js";
import { readConfig } from "../hf-config.js";
import { Ledger } from "../ledger.js";
import { withStoredMtp } from "../mtp.js";
import { MODEL_FILE, PRODUCER } from "./names.js";
import { openInOnnxRuntime } from "./onnxruntime.js";
import { unpack } from "./quantized.js";

/** Ours hold no weights, and take a few kilobytes for each layer. */
const MOST_GRAPH_BYTES = 64 << 20;

export async function openOnnx(request: ReadRequest): Promise<Checkpoint> {
  const { folder, file: name = MODEL_FILE } = request.location;
  const file = await folder.file(name);
  const graph = file.size > MOST_GRAPH_BYTES ? undefined : decodeModel(await readBytes(file), name);
  if (graph && !graph.graph) throw damaged(name, "holds no graph");
  if (graph?.producerName !== PRODUCER) {
    throw new ShardsmithError(
      "unsupported",
      `${name} was not written by ${PRODUCER}, and only its own graphs are read. Start from the checkpoint that it was exported from.`,
    );
  }
  const { family, config, assets } = await readConfig(request);
  const declared = requireSpec(family.config, config, CONFIG_FILE, request.notices);

  const mapping = await builtInMapping("onnx");
  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  const site = wholeModelSite(declared);
  const { tensors, quantization } = unpack(graph, await externalTensors(graph, folder, name), () =>
    slotsToWrite(mapping.tensors, new LogicalModel(declared), site),
  );
  const part = { site, tensors, where: name };
  const model = new LogicalModel(withStoredMtp(declared, mapping.tensors, [part], request).spec);
  ledger.addPart(mapping.tensors, model, part);
  const { weights, leftOut } = ledger.close(model, folder.label);
  return {
    format: "onnx",
    folder,
    layout: UNSHARDED,
    model,
    family,
    assets,
    parts: [part],
    weights,
    leftOut,
    originOf: (field) => originOf(family.config, field),
    untieHint: `--set ${keysOf(family.config, "tied")[0]}=false`,
    mayBePadded: false,
    quantization,
    deviations: [],
    adapter: () => logicalAdapter(model, (tensor) => matrixOf(weights, tensor)),
    openGraph: (threads) => openInOnnxRuntime(file, graph, model.spec, threads),
  };
}

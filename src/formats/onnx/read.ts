// Opens a folder that `--to onnx` wrote. Its initializers are a checkpoint like any other.

import { damaged, present, ShardsmithError } from "../../base/errors.js";
import { decodeModel, externalTensors } from "../../containers/onnx/proto.js";
import { readBytes } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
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
import { GRAPH_FILES, graphKinds, PRODUCER } from "./names.js";
import { type GraphFile, openInOnnxRuntime } from "./onnxruntime.js";
import { unpack } from "./quantized.js";

/** Ours hold no weights, and take a few kilobytes for each layer. */
const MOST_GRAPH_BYTES = 64 << 20;

async function readGraph(folder: Folder, name: string): Promise<GraphFile> {
  const file = await folder.file(name);
  const graph = file.size > MOST_GRAPH_BYTES ? undefined : decodeModel(await readBytes(file), name);
  if (graph && !graph.graph) throw damaged(name, "holds no graph");
  if (graph?.producerName !== PRODUCER) {
    throw new ShardsmithError(
      "unsupported",
      `${name} was not written by ${PRODUCER}, and only its own graphs are read. Start from the checkpoint that it was exported from.`,
    );
  }
  return { file, model: graph };
}

export async function openOnnx(request: ReadRequest): Promise<Checkpoint> {
  const { folder, file } = request.location;
  const name = file ?? GRAPH_FILES[(await folder.has(GRAPH_FILES.whole)) ? "whole" : "encoder"];
  const named = await readGraph(folder, name);
  const { family, config, assets } = await readConfig(request);
  const declared = requireSpec(family.config, config, CONFIG_FILE, request.notices);

  const mapping = await builtInMapping("onnx");
  const ledger = new Ledger(mapping.leaveOut, request.isDropped);
  const site = wholeModelSite(declared);
  const graphs = await Promise.all(
    graphKinds(declared).map((kind) => (kind === "whole" ? named : readGraph(folder, GRAPH_FILES[kind]))),
  );
  // Graphs that share a weight each declare it. Running them shows whether they agree.
  const initializers = new Map(
    graphs.flatMap(({ model }) => model.graph?.initializer ?? []).map((one) => [one.name, one]),
  );
  const stored = await externalTensors({ graph: { initializer: [...initializers.values()] } }, folder, name);
  const { tensors, quantization } = unpack(present(graphs[0]).model, stored, () =>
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
    openGraph: (threads) => openInOnnxRuntime(graphs, model.spec, threads),
  };
}

// What `save_pretrained` writes: one file if the weights fit it, else shards and an index.
import { packRuns, sum } from "../../base/collections.js";
import { present, refuseIfAny } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import { wholeFile } from "../../containers/output.js";
import { layOutSafetensors } from "../../containers/safetensors.js";
import { sizeOf } from "../../layout/storage.js";
import { slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import { headersOf, type Output, type WriteRequest } from "../format.js";
import { configAndAssets, parallelFlags, requireFamily } from "../hf-config.js";
import { INDEX_FILE, SINGLE_FILE, shardName } from "./weight-files.js";

export async function layOutHuggingFace(request: WriteRequest): Promise<Output> {
  const { source } = request;
  refuseIfAny(
    "bad-layout",
    "A Hugging Face checkpoint has no parallel layout. Leave these out, or write --to megatron:",
    parallelFlags(request),
  );
  const family = requireFamily(request);
  const slots = slotsToWrite(family.tensors, source.model, wholeModelSite(source.model.spec));
  const headers = headersOf(slots, request.dtypeOf);
  const shards = packRuns(headers, sizeOf, request.maxShardSize).map((run, i, runs) =>
    layOutSafetensors(
      runs.length === 1 ? SINGLE_FILE : shardName("model", i + 1, runs.length, "safetensors"),
      run,
    ),
  );
  const placed = shards.flatMap(({ file, tensors }) => tensors.map((tensor) => ({ file, tensor })));
  const index = {
    metadata: { total_parameters: source.model.parameterCount(), total_size: sum(headers.map(sizeOf)) },
    weight_map: Object.fromEntries(placed.map(({ file, tensor }) => [tensor.name, file.name])),
  };
  const byName = new Map(placed.map(({ tensor }) => [tensor.name, tensor]));
  return {
    files: [
      ...shards.map(({ file }) => file),
      ...(shards.length > 1 ? [wholeFile(INDEX_FILE, formatJson(index))] : []),
      ...(await configAndAssets(family, request)),
    ],
    tensors: slots.map((slot) => ({ slot, stored: present(byName.get(slot.name)) })),
  };
}

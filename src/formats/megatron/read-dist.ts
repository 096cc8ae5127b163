// Format `torch_dist`: whole tensors in chunks, whatever the layout that wrote them.

import { posix } from "node:path";
import { ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import { type DcpIndex, locateDcpTensors, readDcpIndex, readDcpObject } from "../../containers/dcp/read.js";
import type { Pickled } from "../../containers/pickle/values.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { readText, withBytes } from "../../io/files.js";
import { sizeOf } from "../../layout/storage.js";
import { wholeModelSite } from "../../mapping/slots.js";
import type { IterationFolder } from "./directory.js";
import { isRange } from "./ranges.js";
import { embeddingRows, layoutFromArgs, type MegatronStorage, variablesFrom } from "./storage.js";

const COMMON_OBJECT = "common_state/shard_0_1";

export async function openDistStorage(place: IterationFolder): Promise<MegatronStorage> {
  const { folder, directory } = place;
  const backendFile = await folder.file(posix.join(directory, "metadata.json"));
  const { sharded_backend: backend } = parseJsonObject(await readText(backendFile), backendFile.name);
  if (backend !== "torch_dist") {
    throw new ShardsmithError(
      "unsupported",
      `${backendFile.name} names the backend ${backend}. Only torch_dist is read; Megatron 0.15 can save it again in that.`,
    );
  }
  const index = await readDcpIndex(folder, directory);
  const where = posix.join(directory, ".metadata");

  const open: MegatronStorage["open"] = async (args, ledger) => {
    for (const key of index.objects.keys()) {
      if (key !== COMMON_OBJECT) ledger.addObject(key.replace(/\/shard_[\d._]+$/, ""), where);
    }
    const vocabularyRows = embeddingRows(index.tensors, where);
    const weights = index.tensors.filter(
      (tensor) => isRange(tensor.name) || !ledger.setAside(tensor.name, sizeOf(tensor)),
    );
    const tensors = await locateDcpTensors(folder, weights);
    const variables = { ...variablesFrom(tensors, args, true), padded_vocab: vocabularyRows, etp: 1 };
    const numbersLayers = tensors.some(({ name }) => /^decoder\.layers\.\d/.test(name) && !isRange(name));
    return {
      layout: layoutFromArgs(args),
      vocabularyRows,
      files: [{ name: where, chunks: [tensors] }],
      parts: (spec) => {
        const stackLayers = !numbersLayers && new Set(spec.sparse).size === 1;
        return [{ site: { ...wholeModelSite(spec), stackLayers, variables }, tensors, where }];
      },
    };
  };
  return { common: await readCommon(place, index), open };
}

/** A file up to Megatron-Core 0.18, and an object among the chunks since. */
async function readCommon({ folder, directory }: IterationFolder, index: DcpIndex): Promise<Pickled> {
  const name = posix.join(directory, "common.pt");
  if (await folder.has(name)) return (await withBytes(await folder.file(name), readTorchArchive)).root;
  const item = index.objects.get(COMMON_OBJECT);
  return item ? readDcpObject(folder, item) : null;
}

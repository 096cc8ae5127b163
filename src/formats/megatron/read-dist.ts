// Formats `torch_dist`, `fsdp_dtensor` and `torch_dcp`: whole tensors in chunks, whatever the layout that wrote them.

import { posix } from "node:path";
import { ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import { type DcpIndex, locateDcpTensors, readDcpIndex, readDcpObject } from "../../containers/dcp/read.js";
import { dictOf, type Pickled } from "../../containers/pickle/values.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { readText, withBytes } from "../../io/files.js";
import type { Layout } from "../../layout/grid.js";
import { sizeOf } from "../../layout/storage.js";
import { wholeModelSite } from "../../mapping/slots.js";
import type { ModelSpec } from "../../model/spec.js";
import { isCapacityBins } from "./capacity-bins.js";
import { unwrapped } from "./dialect.js";
import type { IterationFolder } from "./directory.js";
import { isRange } from "./ranges.js";
import { embeddingRows, layoutFromArgs, type MegatronStorage, variablesFrom } from "./storage.js";

const COMMON_OBJECT = "common_state/shard_0_1";

export async function openDistStorage(place: IterationFolder): Promise<MegatronStorage> {
  const { folder, directory } = place;
  const isTorchDist = await folder.has(posix.join(directory, "metadata.json"));
  await (isTorchDist ? checkBackend(place) : requireIndex(place));
  const index = await readDcpIndex(folder, directory);
  const where = posix.join(directory, ".metadata");
  const names = index.tensors.map(({ name }) => name);
  // The other two are torch's plain format, which flattens Megatron's whole state into keys.
  if (!isTorchDist && !names.some((name) => /^model\d*\./.test(name))) throw unfinished(place);

  const open: MegatronStorage["open"] = async (args, ledger) => {
    for (const key of index.objects.keys()) {
      const isCommon = key === COMMON_OBJECT || (!isTorchDist && !key.startsWith("model"));
      if (isCommon) ledger.setAside(key, 0);
      else ledger.addObject(key.replace(/\/shard_[\d._]+$/, ""), where);
    }
    const vocabularyRows = embeddingRows(index.tensors, where);
    const weights = index.tensors.filter(
      (tensor) =>
        isRange(tensor.name) || isCapacityBins(tensor.name) || !ledger.setAside(tensor.name, sizeOf(tensor)),
    );
    const tensors = await locateDcpTensors(folder, weights);
    const layout = layoutFromArgs(args);
    const variables = { ...variablesFrom(tensors, args, isTorchDist), padded_vocab: vocabularyRows, etp: 1 };
    const numbersLayers = tensors.some(
      ({ name }) => /^decoder\.layers\.\d/.test(unwrapped(name)) && !isRange(name),
    );
    return {
      layout,
      vocabularyRows,
      files: [{ name: where, chunks: [tensors] }],
      parts: (spec) => {
        refuseRowsInRankOrder(names, spec, layout, isTorchDist);
        const stackLayers = !numbersLayers && new Set(spec.sparse).size === 1;
        return [{ site: { ...wholeModelSite(spec), stackLayers, variables }, tensors, where }];
      },
    };
  };
  return { common: await readCommon(place, index), names, open };
}

async function checkBackend({ folder, directory }: IterationFolder): Promise<void> {
  const backendFile = await folder.file(posix.join(directory, "metadata.json"));
  const { sharded_backend: backend } = parseJsonObject(await readText(backendFile), backendFile.name);
  if (backend !== "torch_dist") {
    throw new ShardsmithError(
      "unsupported",
      `${backendFile.name} names the backend ${backend}. Only torch_dist is read; Megatron 0.15 can save it again in that.`,
    );
  }
}

async function requireIndex(place: IterationFolder): Promise<void> {
  if (!(await place.folder.has(posix.join(place.directory, ".metadata")))) throw unfinished(place);
}

function unfinished({ folder, directory }: IterationFolder): ShardsmithError {
  return new ShardsmithError(
    "unsupported",
    `${directory || folder.label} has no metadata.json, and is not Megatron's fsdp_dtensor or torch_dcp either. Did the save finish?`,
  );
}

/** Some writers cut a gated layer so that the whole tensor has the right shape, and its rows in an order of their TP size. */
function refuseRowsInRankOrder(
  names: readonly string[],
  spec: ModelSpec,
  { tp, etp }: Layout,
  isTorchDist: boolean,
): void {
  const isAffected = (name: string): boolean =>
    (name.includes(".experts.") ? etp : tp) > 1 &&
    (isTorchDist ? /\.linear_fc1[12]_weight$/ : /^model\..*\.linear_fc1\.weight\d*$/).test(name);
  const name = spec.gated ? names.find(isAffected) : undefined;
  if (name === undefined) return;
  throw new ShardsmithError(
    "unsupported",
    `${name} was saved with tensor parallelism, which leaves its rows in an order that is not read. ` +
      "Load it as it was trained, and save it with --ckpt-format torch.",
  );
}

/** A file up to Megatron-Core 0.18, and an object among the chunks since. The plain formats have `args` apart. */
async function readCommon({ folder, directory }: IterationFolder, index: DcpIndex): Promise<Pickled> {
  const name = posix.join(directory, "common.pt");
  if (await folder.has(name)) return (await withBytes(await folder.file(name), readTorchArchive)).root;
  const item = index.objects.get(COMMON_OBJECT);
  if (item) return readDcpObject(folder, item);
  const args = index.objects.get("args");
  return args ? dictOf({ args: await readDcpObject(folder, args) }) : null;
}

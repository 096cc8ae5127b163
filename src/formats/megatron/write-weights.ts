// The files of one iteration's folder, in either format.
import { posix } from "node:path";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { layOutDcp } from "../../containers/dcp/write.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import { type Dict, dictOf, type Pickled } from "../../containers/pickle/values.js";
import { layOutTorchArchive } from "../../containers/torch/write.js";
import { assignLayers, chunkSizes } from "../../layout/grid.js";
import { denseTensor, indicesIn } from "../../layout/storage.js";
import type { Mapping } from "../../mapping/mapping.js";
import { type Candidate, markersToWrite, slotsToWrite, wholeModelSite } from "../../mapping/slots.js";
import { headersOf, type Output, type WriteRequest } from "../format.js";
import { RANK_FILE } from "./directory.js";
import { modelKey, type Rank, ranksOf, siteOf } from "./ranks.js";

interface Target extends WriteRequest {
  readonly mapping: Mapping;
  readonly variables: Config;
  readonly directory: string;
  readonly common: Readonly<Record<string, Pickled>>;
}

const BACKENDS = {
  sharded_backend: "torch_dist",
  sharded_backend_version: 1,
  common_backend: "torch",
  common_backend_version: 1,
};

export function layOutDist(target: Target): Output {
  const { mapping, directory, variables } = target;
  const { model } = target.source;
  // Megatron stacks the layers unless they differ in kind, and loads no other style.
  const site = {
    ...wholeModelSite(model.spec),
    stackLayers: new Set(model.spec.sparse).size === 1,
    variables,
  };
  const slots = slotsToWrite(mapping.tensors, model, site);
  const content = {
    tensors: headersOf(slots, target.dtypeOf).map((header, i) => ({
      ...header,
      stackRank: present(slots[i]).stackRank,
    })),
    emptyObjects: markersToWrite(mapping.markers, model, site).flatMap(objectKeys),
  };
  const { files, tensors } = layOutDcp(directory, content, target.maxShardSize);
  const { size, framing } = layOutTorchArchive(() => dictOf(target.common));
  return {
    files: [
      ...files,
      { name: posix.join(directory, "common.pt"), size, framing },
      wholeFile(posix.join(directory, "metadata.json"), JSON.stringify(BACKENDS)),
    ],
    tensors: slots.map((slot, i) => ({ slot, stored: present(tensors[i]) })),
  };
}

/** An object is `<name>/shard_<index>_<shape>` for each index into its stack, with axes joined by dots. */
function objectKeys({ name, stack }: Candidate): string[] {
  const shape = stack.length > 0 ? stack : [1];
  return indicesIn(shape).map((index) => `${name}/shard_${index.join(".")}_${shape.join(".")}`);
}

export function layOutRanks(target: Target): Output {
  const layers = assignLayers(chunkSizes(target.source.model.spec.layers, target.layout));
  const ranks = ranksOf(target.layout).map((rank) => layOutRank(target, rank, present(layers[rank.pp])));
  return { files: ranks.flatMap((rank) => rank.files), tensors: ranks.flatMap((rank) => rank.tensors) };
}

function layOutRank(target: Target, rank: Rank, layersOfChunks: readonly (readonly number[])[]): Output {
  const { mapping, layout } = target;
  const { model } = target.source;
  const chunks = layersOfChunks.map((layers, chunk) => {
    const site = siteOf(model.spec, layout, rank, chunk, layers, target.variables);
    const slots = slotsToWrite(mapping.tensors, model, site);
    // The output layer is a module even where its weight is the embedding's.
    const markers = markersToWrite(mapping.markers, model, site);
    return { slots, headers: headersOf(slots, target.dtypeOf), markers };
  });
  const archive = layOutTorchArchive((saved) => {
    const stateDicts = chunks.map(({ headers, markers }, chunk): [string, Dict] => [
      modelKey(chunk, layout),
      new Map([
        ...headers.map((header) => [header.name, saved(header)] as const),
        ...markers.map(({ name }) => [name, null] as const),
      ]),
    ]);
    return dictOf({ ...target.common, ...Object.fromEntries(stateDicts) });
  });
  const file: OutputFile = {
    name: posix.join(target.directory, rank.folder, RANK_FILE),
    size: archive.size,
    framing: archive.framing,
  };
  const tensors = chunks.flatMap(({ slots, headers }, chunk) =>
    headers.map((header, i) => {
      const range = archive.rangeOf(header);
      return {
        slot: present(slots[i]),
        stored: denseTensor(header, file, range.offset, range),
        chunk: layout.vpp > 1 ? chunk : undefined,
      };
    }),
  );
  return { files: [file], tensors };
}
